"""A virtual pack's load and sensors."""
