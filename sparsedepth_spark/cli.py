"""The `sparsedepth` command."""

import argparse
import logging
import re
import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NoReturn

from .errors import InputError
from .settings import Settings, flag
from .version import VERSION

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_JOBS = {
    "run": "sparse observations in; curves, MBD, MBD_U and a saved model out",
    "depth": "curves already on a common grid in; exact MBD out",
    "score": "new subjects against the model of an earlier run, with no refit",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could turn ambiguous when a flag is added.
        super().__init__(**{"allow_abbrev": False, **options})
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -1e9 is a value too

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input or usage. Any other failure is raised."""
    log = logging.getLogger("sparsedepth_spark")
    handler = logging.StreamHandler()
    level = log.level
    handler.setFormatter(_Elapsed())
    caller = threading.get_ident()  # another thread's job has a handler of its own
    handler.addFilter(lambda record: record.thread == caller)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        given = vars(_parser().parse_args(arguments))
        print(given.pop("command")(**given))
        return 0
    except InputError as error:
        print(f"sparsedepth: error: {error}", file=sys.stderr)
        return 2
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def console() -> None:
    """The installed command. A Databricks wheel task drops what its entry point returns, and takes
    any exit for a failure, so this raises on failure and only then."""
    if status := main():
        raise SystemExit(status)


class _Elapsed(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self._start = time.time()

    def format(self, record: logging.LogRecord) -> str:
        return f"[{record.created - self._start:6.1f} s] {record.getMessage()}"


def _parser() -> argparse.ArgumentParser:
    from .report import command as report
    from .study import command as study

    parser = _Parser(
        prog="sparsedepth",
        description="Rank sparsely observed curves from typical to unusual, by band depth.",
    )
    parser.add_argument("--version", action="version", version=VERSION)
    verbs = parser.add_subparsers(title="verbs", metavar="VERB", required=True)
    for verb, purpose in _JOBS.items():
        verb_parser = verbs.add_parser(
            verb,
            help=purpose,
            description=purpose,
            usage="%(prog)s --input PATH --output DIR "
            + ("--model DIR " if _takes_model(verb) else "")
            + "[options]",
        )
        verb_parser.add_argument(
            "--config", metavar="FILE.toml", help="settings; flags win over the file"
        )
        _add_settings(verb_parser, verb)
        verb_parser.set_defaults(command=_job, verb=verb)
    report.add_to(verbs)
    study.add_to(verbs)
    return parser


def _takes_model(verb: str) -> bool:
    return any(
        setting.name == "model" and verb in setting.metadata["verbs"]
        for setting in fields(Settings)
    )


def _add_settings(parser: argparse.ArgumentParser, verb: str) -> None:
    groups: dict[str, Any] = {}
    for setting in fields(Settings):
        about = setting.metadata
        if verb not in about["verbs"]:
            continue
        options = {"default": argparse.SUPPRESS, "help": about["help"]}
        if setting.default is False:
            options["action"] = "store_true"
        else:
            options["metavar"] = about["metavar"] or "|".join(about["check"])
            if isinstance(about["metavar"], tuple):
                options["nargs"] = 2
            elif isinstance(about["metavar"], list):
                options |= {"nargs": "+", "metavar": about["metavar"][0]}
            if setting.default is not None:
                inherited = _takes_model(verb) and about["group"] == "columns"
                options["help"] += f" (default: {'as fitted' if inherited else setting.default})"
        if about["group"] not in groups:
            groups[about["group"]] = parser.add_argument_group(about["group"])
        groups[about["group"]].add_argument(flag(setting.name), **options)


def _read_config(path: str) -> dict[str, Any]:
    try:
        with open(path, encoding="utf-8-sig") as file:
            return {
                key.replace("-", "_"): value for key, value in tomllib.loads(file.read()).items()
            }
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the settings file {path}: {error}") from None


def _job(verb: str, config: str | None, **flags: Any) -> str:
    from .pipeline.job import execute
    from .report.contents import Contents
    from .report.words import summary

    stored = _read_config(config) if config else {}
    # One file can serve several verbs; each takes the settings that it has.
    foreign = {
        setting.name for setting in fields(Settings) if verb not in setting.metadata["verbs"]
    }
    if flags.keys() & {"input", "input_table"}:
        foreign |= {"input", "input_table"}
    given = {name: value for name, value in stored.items() if name not in foreign} | flags
    return summary(Contents.of(execute(verb, given)))
