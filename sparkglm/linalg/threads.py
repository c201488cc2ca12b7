"""Limits on BLAS's threads. They are global to the process, so fits that overlap share one."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be found.

_LOCK, _LIMIT, _HOLDERS = threading.Lock(), ExitStack(), list[int]()


@cache
def _controller() -> Any:
    """None on an executor that lacks threadpoolctl."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _LOCK:
        if not _HOLDERS and (controller := _controller()):
            _LIMIT.enter_context(controller.limit(limits=count, user_api="blas"))
        _HOLDERS.append(count)
    try:
        yield
    finally:
        with _LOCK:
            _HOLDERS.pop()
            if not _HOLDERS:
                _LIMIT.close()
