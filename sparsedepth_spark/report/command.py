"""The verb `report`."""

from typing import Any

from ..errors import InputError


def add_to(verbs: Any) -> None:
    purpose = "write report.html into the output folder of a job"
    own = verbs.add_parser("report", help=purpose, description=purpose)
    own.add_argument("--input", required=True, metavar="DIR", help="the output folder")
    own.add_argument(
        "--engine",
        choices=("spark", "memory"),
        help="whose file systems to use (default: spark for a URI, and no JVM for a path)",
    )
    own.set_defaults(command=_report)


def _report(input: str, engine: str | None) -> str:
    from ..job import open_engine
    from .contents import Contents
    from .page import page

    remote = ":/" in input and not input.startswith("file:")
    with open_engine(engine or ("spark" if remote else "memory")) as opened:
        place = opened.files(input)
        html = page(Contents.read(place))
        try:
            (place / "report.html").write(html.encode())
        except OSError as error:
            raise InputError(f"cannot write the report into {place}: {error}") from None
        return f"written to {place / 'report.html'}"
