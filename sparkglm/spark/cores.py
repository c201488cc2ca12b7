"""Keeping a task's BLAS to the cores that Spark gave the task."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from pyspark import TaskContext


@cache
def _controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


def task_threads() -> AbstractContextManager[Any]:
    """Spark sets OMP_NUM_THREADS for this, but a worker can inherit OPENBLAS_NUM_THREADS, which overrides it."""
    context, controller = TaskContext.get(), _controller()
    return controller.limit(limits=context.cpus(), user_api="blas") if context and controller else nullcontext()
