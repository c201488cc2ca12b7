"""Where a spline's knots go."""

import numpy as np

from sparkglm.data.profile import ColumnProfile
from sparkglm.errors import DataError, DataWarning, warn
from sparkglm.expressions.syntax import title
from sparkglm.formula.smooths import Margin
from sparkglm.terms.splines import BASES, Spline

#: Up to this many distinct values give exact quantiles. Beyond, a knot's rank is off by about 0.2%.
DISTINCT_VALUES = 1 << 16


def place_knots(margin: Margin, found: ColumnProfile, term: str, in_tensor: bool = False) -> Spline:
    assert found.distinct is not None
    name, basis = title(margin.variable), margin.basis
    values = np.unique(np.r_[found.range.low, found.distinct.values, found.range.high])
    places_own = margin.knots is None or (len(margin.knots) == 2 and basis in ("cc", "ps"))
    least = BASES[basis][0] if places_own else 2
    if len(values) < least:
        raise DataError(
            f'{term}: "{name}" has {len(values)} distinct value{"s" * (len(values) != 1)}, and a smooth needs at '
            f"least {least}. Use it as a linear term or a factor."
        )
    if places_own:
        assert margin.size is not None
        size = min(margin.size, len(values))
        if size < margin.size:
            warn(f'{term}: "{name}" has only {size} distinct values, so k is reduced from {margin.size}.', DataWarning)
        knots = _even_knots(margin, values, size) if basis == "ps" else _quantile_knots(margin, values, size)
    else:
        knots = np.array(margin.knots)
        if basis == "ps" and len(knots) - 4 != margin.size:
            knots = _padded(knots)
    spline = Spline(basis, knots)
    if not places_own and spline.size > len(values):
        warn(
            f'{term}: "{name}" has {len(values)} distinct values for {spline.size} coefficients, so the penalty '
            "alone decides the curve between them. Use fewer knots.",
            DataWarning,
        )
    if in_tensor and basis == "ps":
        # A tensor's penalties compare slices of the surface, so each margin's coefficients should be its values.
        low, high = np.clip(values[[0, -1]], spline.breaks[0], spline.breaks[-1])
        return Spline(basis, knots, np.linspace(low, high, spline.size))
    return spline


def _quantile_knots(margin: Margin, values: np.ndarray, size: int) -> np.ndarray:
    if margin.knots is not None:
        # The two knots are the ends of the cycle.
        low, high = margin.knots
        values = np.unique(
            np.r_[low, np.where((values < low) | (values > high), low + (values - low) % (high - low), values), high]
        )
    return np.quantile(values, np.linspace(0, 1, size))


def _even_knots(margin: Margin, values: np.ndarray, size: int) -> np.ndarray:
    low, high = margin.knots or values[[0, -1]]
    # mgcv's margin, which keeps the extreme values strictly inside.
    slack = (high - low) / 1000
    return _padded(np.linspace(low - slack, high + slack, size - 2))


def _padded(breaks: np.ndarray) -> np.ndarray:
    steps = np.arange(1, 4)
    return np.r_[
        breaks[0] - (breaks[1] - breaks[0]) * steps[::-1], breaks, breaks[-1] + (breaks[-1] - breaks[-2]) * steps
    ]
