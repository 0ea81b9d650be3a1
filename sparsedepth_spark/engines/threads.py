"""Threads within one process. NumPy's sorts and the Numba kernels release the interpreter lock."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
import threadpoolctl

T = TypeVar("T")
U = TypeVar("U")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parallel_map(function: Callable[[T], U], items: Iterable[T], workers: int) -> Iterator[U]:
    """`map`, in order, running only a little ahead of its consumer so that memory stays bounded."""
    items = list(items)
    if workers == 1 or len(items) < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[U]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@cache
def _controller() -> Any:
    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """The matrices here are tiny and tasks already fill the cores, so BLAS threads only contend."""
    # Version 2 cannot steer NumPy's BLAS, and prints tracebacks if asked to. Spark's workers start
    # with one thread anyway.
    if not hasattr(threadpoolctl, "ThreadpoolController"):
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")
