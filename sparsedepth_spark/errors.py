"""The exceptions that blame the input and not the program."""


class InputError(ValueError):
    """Bad data, settings or paths. The message names the cause; the command line exits 2."""


class Unfittable(InputError):
    """The rows were read, but cannot be ranked. Among groups, this stops only its own."""
