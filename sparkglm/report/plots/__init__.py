"""Drawing, from small tables. Only this package imports matplotlib, and it leaves pyplot and its settings alone."""

import importlib

from sparkglm.errors import SparkGLMError


def require_matplotlib() -> None:
    """To be called before importing any module of this package."""
    try:
        importlib.import_module("matplotlib")
    except ImportError:
        raise SparkGLMError(
            'Plots need matplotlib, which is the extra [plot]. Install it with: pip install "sparkglm[plot]"'
        ) from None


class UnsuitedPlot(SparkGLMError):
    """A kind of plot that has no meaning for the model."""
