"""The one exception that blames the input and not the program."""


class InputError(ValueError):
    """Bad data, settings or paths. The message names the cause; the command line exits 2."""
