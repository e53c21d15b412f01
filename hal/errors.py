"""The one error that users are meant to read."""


class InputError(ValueError):
    """Wrong input. The message names the file, the place in it and the mend; the command line exits 2 with it."""
