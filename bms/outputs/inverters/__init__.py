"""Tells an inverter or an autopilot about the pack, in its own protocol. See docs/reference/inverters.md."""
