"""Setting up a Python worker for arithmetic on blocks."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from pyspark import TaskContext

from sparkglm.arrays import reuse_freed_memory


@cache
def _controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


def tuned_worker() -> AbstractContextManager[Any]:
    """Keeps BLAS to the task's cores. Spark sets OMP_NUM_THREADS, but an inherited OPENBLAS_NUM_THREADS beats it."""
    reuse_freed_memory()
    context, controller = TaskContext.get(), _controller()
    return controller.limit(limits=context.cpus(), user_api="blas") if context and controller else nullcontext()
