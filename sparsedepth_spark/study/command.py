"""The verbs `simulate` and `study`."""

import argparse
from collections.abc import Callable
from typing import Any

from ..checks import whole_number
from ..settings import MOST_REPLICATES


def _whole(least: int, most: int = 2**63 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            return whole_number(least, most)(text)
        except ValueError as wanted:
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}") from None

    return parse


def add_to(verbs: Any) -> None:
    _add_simulate(verbs)
    _add_study(verbs)


def _add_simulate(verbs: Any) -> None:
    purpose = "write data from the paper's models, as Parquet"
    parser = verbs.add_parser("simulate", help=purpose, description=purpose)
    parser.add_argument(
        "--output", required=True, metavar="DIR", help="for the rows id, time, value"
    )
    parser.add_argument(
        "--truth", metavar="DIR", help="also write the true curves here, a list a subject"
    )
    parser.add_argument(
        "--model",
        type=int,
        choices=range(1, 5),
        default=1,
        help="2 has non-normal scores, 3 larger variances, 4 more noise (default: 1)",
    )
    parser.add_argument(
        "--setting",
        type=int,
        choices=range(1, 5),
        default=4,
        help="1 is dense, 2 half dense, 3 mostly sparse, 4 sparse (default: 4)",
    )
    _add_shared(parser)
    parser.set_defaults(command=_simulate)


def _add_study(verbs: Any) -> None:
    purpose = "run the paper's experiments; run it again to resume"
    parser = verbs.add_parser("study", help=purpose, description=purpose)
    parser.add_argument(
        "--output", required=True, metavar="DIR", help="for rows, tables and figures"
    )
    parser.add_argument(
        "--models",
        type=int,
        choices=range(1, 5),
        nargs="*",
        default=[1, 2, 3, 4],
        metavar="M",
        help="which of models 1 to 4; give none to skip the simulations (default: all)",
    )
    parser.add_argument(
        "--settings",
        type=int,
        choices=range(1, 5),
        nargs="+",
        default=[1, 2, 3, 4],
        metavar="S",
        help="which of settings 1 to 4 (default: all)",
    )
    parser.add_argument(
        "--datasets",
        type=_whole(1, 100_000),
        default=100,
        metavar="N",
        help="data sets a cell (default: 100)",
    )
    parser.add_argument(
        "--estimator",
        choices=("auto", "moments", "likelihood"),
        nargs="+",
        default=["moments"],
        help="one or several (default: moments)",
    )
    parser.add_argument(
        "--bootstrap",
        type=_whole(0, MOST_REPLICATES),
        default=100,
        metavar="B",
        help="bootstrap replicates (default: 100)",
    )
    _add_shared(parser)
    thinning = parser.add_argument_group("the thinning study")
    thinning.add_argument("--input", metavar="PATH", help="dense curves to thin, Parquet or CSV")
    thinning.add_argument(
        "--keep",
        nargs="+",
        default=["5", "2-5", "2"],
        metavar="J",
        help="observations kept a subject, a cell for each (default: 5 2-5 2)",
    )
    thinning.add_argument("--layout", default="long", metavar="long|wide|array", help="as for run")
    for role in ("id", "time", "value"):
        thinning.add_argument(f"--{role}-col", default=role, metavar="NAME", help="as for run")
    for side in ("lower", "upper"):
        thinning.add_argument(f"--{side}-bound", metavar="X", help="as for run")
    parser.set_defaults(command=_study)


def _add_shared(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--subjects",
        "--n",
        "-n",
        type=_whole(5),
        default=200,
        metavar="N",
        help="in a simulated data set (default: 200)",
    )
    parser.add_argument(
        "--seed",
        type=_whole(0, 2**40),
        default=0,
        metavar="S",
        help="fixes all random draws (default: 0)",
    )
    parser.add_argument(
        "--dense-share",
        choices=("tables", "text"),
        default="tables",
        help="setting 3 has a dense share of n^(-1/2), which gives the paper's tables, "
        "or n^(-1/4), as its text says (default: tables)",
    )
    parser.add_argument(
        "--engine", choices=("spark", "memory"), default="spark", help="as for run (default: spark)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")


def _simulate(output: str, truth: str | None, engine: str, overwrite: bool, **chosen: Any) -> str:
    from ..pipeline.job import open_engine
    from .generators import Simulation
    from .simulate import simulate

    simulation = Simulation(**chosen)
    with open_engine(engine) as opened:
        simulate(opened, simulation, output, truth, overwrite)
    return (
        f"{simulation.subjects:,} subjects of model {simulation.model}, setting "
        f"{simulation.setting}, written to {output}"
    )


def _study(engine: str, **chosen: Any) -> str:
    from ..pipeline.job import open_engine
    from .runner import Study

    study = Study.of(**chosen)
    with open_engine(engine) as opened:
        return study.carry_out(opened)
