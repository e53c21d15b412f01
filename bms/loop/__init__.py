"""Samples become ticks, and each tick an estimate, on a fixed period."""
