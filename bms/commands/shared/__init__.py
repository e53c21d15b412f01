"""The flags and steps that several commands have in common."""
