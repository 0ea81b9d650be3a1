"""Progress on standard error, for a fit that turns out to take a while."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

PATIENCE = 5.0  # seconds before anything is shown

Labelling = Callable[[str], AbstractContextManager[Any]]


@contextmanager
def shown(labelling: Labelling) -> Iterator[Labelling]:
    """A `Progress.labelling` that also names each stage, once the fit has outlasted `PATIENCE`.

    A caller who has set the package's log level, or who logs the stages already, sees nothing more.
    """
    log = logging.getLogger("sparsedepth_spark")
    if log.level != logging.NOTSET or log.isEnabledFor(logging.INFO):
        yield labelling
        return
    start = time.monotonic()
    stages = ["read"]

    def show() -> None:
        print(f"sparsedepth [{time.monotonic() - start:6.1f} s] {stages[-1]} ...", file=sys.stderr)

    def announcing(stage: str) -> AbstractContextManager[Any]:
        stages.append(stage)
        if timer.finished.is_set():
            show()
        return labelling(stage)

    (timer := threading.Timer(PATIENCE, show)).start()
    try:
        yield announcing
    finally:
        timer.cancel()
        timer.join()
