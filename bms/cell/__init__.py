"""The cell file, its physics, its importers, and the models run open loop."""
