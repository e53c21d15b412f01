"""A battery-management runtime: model-based state of charge, health and fault estimation."""
