"""`GLMModel.plot`: which kinds there are, and the checks on their options."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sparkglm.errors import ParamError, listed, suggest
from sparkglm.ml.converters import Converter, checked, choice, flag, level, list_of, number, optional, text, whole
from sparkglm.report.plots import require_matplotlib

if TYPE_CHECKING:
    from sparkglm.ml.model import GLMModel

_OPTIONS: dict[str, Converter] = {
    "top": whole(1),
    "level": number(0, 1, strict=True),
    "standardized": flag,
    "outcomes": optional(list_of(level)),
    "against": text,
    "terms": optional(list_of(text)),
    "residualsType": choice("deviance", "pearson", "working", "response"),
    "groups": whole(2),
    "by": optional(text),
    "perExposure": optional(flag),
}


def plot(model: GLMModel, kind: str, data: Any = None, **options: Any) -> Any:
    require_matplotlib()
    from sparkglm.ml import plots_of_fit, plots_of_rows

    kinds: dict[str, Callable[..., Any]] = plots_of_fit.KINDS | plots_of_rows.KINDS
    if checked("kind", text, kind) not in kinds:
        raise ParamError(f'There is no plot "{kind}". {suggest(kind, kinds)}')
    known = [name for name in inspect.signature(kinds[kind]).parameters if name in _OPTIONS]
    for name in options:
        if name not in known:
            raise ParamError(f'The plot "{kind}" has no option "{name}". It takes {listed(known) or "none"}.')
    options = {name: checked(name, _OPTIONS[name], value) for name, value in options.items()}
    if kind in plots_of_rows.KINDS:
        return kinds[kind](model, data, **options)
    if data is not None:
        raise ParamError(f'The plot "{kind}" is drawn from the model alone. Leave the data out.')
    return kinds[kind](model, **options)
