"""Puts the layers together: the runtime of a pack, its devices, and replays."""
