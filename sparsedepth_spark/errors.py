"""The exceptions that blame the input and not the program."""


class InputError(ValueError):
    """Bad data, settings or paths. The message names the cause; the command line exits 2.

    Examples
    --------
    >>> from sparsedepth_spark import InputError
    >>> try:
    ...     SparseDepth(time_col="day").fit(visits)
    ... except InputError as error:
    ...     print(error)
    the input has no column 'day' (--time-col); it has 'id', 'time', 'value'
    """


class Unfittable(InputError):
    """The rows were read, but cannot be ranked. Among groups, this stops only its own."""


class BadCell(InputError):
    """A cell that cannot be read. Each floor that it passes adds what it knows of its place."""

    def __init__(self, message: str, cell: str, role: str | None = None) -> None:
        super().__init__(message, cell, role)
        self.message, self.cell, self.role = message, cell, role

    def __str__(self) -> str:
        return self.message
