"""Where a spline's knots go."""

import numpy as np

from sparkglm.data.profile import ColumnProfile
from sparkglm.errors import DataError, DataWarning, warn
from sparkglm.expressions.syntax import title
from sparkglm.formula.smooths import Margin
from sparkglm.terms.bases.registry import BASES
from sparkglm.terms.splines import Spline

#: Up to this many distinct values give exact quantiles. Beyond, a knot's rank is off by about 0.2%.
DISTINCT_VALUES = 1 << 16


def place_knots(margin: Margin, found: ColumnProfile, term: str, in_tensor: bool = False) -> Spline:
    assert found.distinct is not None
    name, basis = title(margin.variable), BASES[margin.basis]
    values = np.unique(np.r_[found.range.low, found.distinct.values, found.range.high])
    from_data = margin.knots is None or (len(margin.knots) == 2 and basis.takes_end_knots)
    least = basis.min_size if from_data else 2
    if len(values) < least:
        raise DataError(
            f'{term}: "{name}" has {len(values)} distinct value{"s" * (len(values) != 1)}, and a smooth needs at '
            f"least {least}. Use it as a linear term or a factor."
        )
    if from_data:
        assert margin.size is not None
        size = min(margin.size, len(values))
        if size < margin.size:
            warn(f'{term}: "{name}" has only {size} distinct values, so k is reduced from {margin.size}.', DataWarning)
        knots = basis.place_knots(values, size, margin.knots)
    else:
        knots = basis.complete_knots(np.array(margin.knots), margin.size)
    spline = Spline(margin.basis, knots)
    if not from_data and spline.size > len(values):
        warn(
            f'{term}: "{name}" has {len(values)} distinct values for {spline.size} coefficients, so the penalty '
            "alone decides the curve between them. Use fewer knots.",
            DataWarning,
        )
    if in_tensor and not basis.is_cardinal:
        # A tensor's penalties compare slices of the surface, so each margin's coefficients should be its values.
        low, high = np.clip(values[[0, -1]], spline.breaks[0], spline.breaks[-1])
        return Spline(margin.basis, knots, np.linspace(low, high, spline.size))
    return spline
