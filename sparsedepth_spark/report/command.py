"""The verb `report`."""

from typing import Any

from ..errors import InputError


def add_to(verbs: Any) -> None:
    purpose = "write report.html into the output folder of a job"
    parser = verbs.add_parser("report", help=purpose, description=purpose)
    parser.add_argument("--input", required=True, metavar="DIR", help="the output folder")
    parser.add_argument(
        "--engine",
        choices=("auto", "spark", "memory"),
        default="auto",
        help="whose file systems to use (default: spark for a URI, and no JVM for a path)",
    )
    parser.add_argument(
        "--group",
        nargs="+",
        metavar="VALUE",
        help="also show this group in full: a value for each column of --by, '' for a null, and "
        "then any measure",
    )
    parser.set_defaults(command=_report)


def _report(input: str, engine: str, group: list[str] | None) -> str:
    from ..engines.choice import is_remote
    from ..pipeline.job import open_engine, open_result
    from ..pipeline.lookup import one_group
    from .contents import Contents
    from .page import page

    if engine == "auto":
        engine = "spark" if is_remote(input) else "memory"
    with open_engine(engine) as opened:
        place = opened.files(input)
        result = open_result(opened, place)
        shown = None
        if group is not None:
            values = [value or None for value in group]
            shown = values, Contents.of(one_group(result, values))
        html = page(Contents.of(result), shown)
        try:
            (place / "report.html").write(html.encode())
        except OSError as error:
            raise InputError(f"cannot write the report into {place}: {error}") from None
        return f"written to {place / 'report.html'}"
