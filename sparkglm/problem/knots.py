"""Where a spline's knots go."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.layout import FREQUENCY, Input
from sparkglm.data.points import FindPoints, Points
from sparkglm.data.profile import ColumnProfile, Profile
from sparkglm.errors import DataError, DataWarning, counted, listed, warn
from sparkglm.expressions.syntax import title
from sparkglm.formula.smooths import Margin, SmoothSpec
from sparkglm.terms.bases.registry import BASES
from sparkglm.terms.bases.thin_plate import Surface
from sparkglm.terms.splines import Spline
from sparkglm.terms.variables import Variable

#: Up to this many distinct values give exact quantiles. Beyond, a knot's rank is off by about 0.2%.
DISTINCT_VALUES = 1 << 16


def point_kernels(smooths: Sequence[SmoothSpec], inputs: Sequence[Input]) -> tuple[tuple[str, FindPoints], ...]:
    """For the scan: the points that are knots, and those that show where a smooth of two columns has rows."""
    frequency = next((column.key for column in inputs if column.role == FREQUENCY), None)
    wanted: list[tuple[str, ...]] = []
    for smooth in (smooth for smooth in smooths if not smooth.is_random):
        names = tuple(title(margin.variable) for margin in smooth.margins)
        wanted += [names] * (len(names) == 2)
        if not smooth.is_surface:
            wanted += [(title(own.variable),) for own in smooth.margins if BASES[own.basis].has_knot_at_each_point]
    kernels = (FindPoints(keys, frequency) for keys in dict.fromkeys(wanted))
    return tuple((kernel.name, kernel) for kernel in kernels)


def found_points(profile: Profile, variables: Sequence[Variable]) -> Points | None:
    """Those of these numbers, filled, if the scan looked for them."""
    found = profile.summaries.get(FindPoints(tuple(variable.name for variable in variables)).name)
    return found.filled(np.concatenate([own.filling for own in variables])) if isinstance(found, Points) else None


def place_surface(size: int, points: Points, names: Sequence[str], term: str) -> Surface:
    spread = points.values - points.values[0]
    if np.linalg.matrix_rank(spread / np.maximum(np.abs(spread).max(axis=0), 1e-300), 1e-9) < 2:
        raise DataError(f"{term}: the points of {listed(names)} lie on one line. Smooth one of the columns alone.")
    if (count := len(spread)) <= Surface.null_dimension:
        raise DataError(f"{term} has {count} distinct points, and a surface needs at least 4. Use linear terms.")
    if count < size:
        warn(f"{term} has only {count} distinct points, so k is reduced from {size}.", DataWarning)
    surface = Surface.learn(points.values, points.counts, min(size, count))
    _check_size(surface, min(size, count), term)
    return surface


def _check_size(spline: Spline | Surface, wanted: int, term: str) -> None:
    problem = f"{term}: the values are spread too unevenly for a thin-plate spline with k={wanted}"
    advice = "Drop the outliers, or smooth a logarithm."
    if spline.size <= spline.null_dimension:
        raise DataError(f"{problem}. {advice}")
    if spline.size < wanted:
        warn(f"{problem}, so k is reduced to {spline.size}. {advice}", DataWarning)


def _at_each_point(basis: str, size: int, points: Points, ends: Floats, term: str) -> Spline:
    """A sample of the points gains the column's ends, so that the curve bends over its whole range."""
    absent = np.setdiff1d(ends, points.values)
    knots, counts = np.r_[points.values[:, 0], absent], np.r_[points.counts, np.ones(len(absent))]
    order = knots.argsort()
    spline = Spline(basis, knots[order], weights=BASES[basis].learn(knots[order], counts[order], size))
    _check_size(spline, size, term)
    return spline


def distinct_values(found: ColumnProfile) -> Floats:
    """In order. If the scan kept only a sample of them, it gains the column's ends."""
    assert found.distinct is not None
    return np.unique(np.r_[found.range.low, found.distinct.values, found.range.high])


def place_knots(
    margin: Margin, found: ColumnProfile, points: Points | None, term: str, in_tensor: bool = False
) -> Spline:
    name, basis = title(margin.variable), BASES[margin.basis]
    values = distinct_values(found)
    from_data = margin.knots is None or (len(margin.knots) == 2 and basis.takes_end_knots)
    least = basis.min_size if from_data else 2
    if len(values) < least:
        raise DataError(
            f'{term}: "{name}" has {counted(len(values), "distinct value")}, and a smooth needs at '
            f"least {least}. Use it as a linear term or a factor."
        )
    if from_data:
        assert margin.size is not None
        size = min(margin.size, len(values))
        if size < margin.size:
            warn(f'{term}: "{name}" has only {size} distinct values, so k is reduced from {margin.size}.', DataWarning)
        if basis.has_knot_at_each_point:
            assert points is not None
            spline = _at_each_point(margin.basis, size, points, values[[0, -1]], term)
        else:
            spline = Spline(margin.basis, basis.place_knots(values, size, margin.knots))
    else:
        spline = Spline(margin.basis, basis.complete_knots(np.array(margin.knots), margin.size))
    if not from_data and spline.size > len(values):
        warn(
            f'{term}: "{name}" has {len(values)} distinct values for {spline.size} coefficients, so the penalty '
            "alone decides the curve between them. Use fewer knots.",
            DataWarning,
        )
    if in_tensor and not basis.is_cardinal:
        # A tensor's penalties compare slices of the surface, so each margin's coefficients should be its values.
        low, high = np.clip(values[[0, -1]], spline.breaks[0], spline.breaks[-1])
        return replace(spline, anchors=np.linspace(low, high, spline.size))
    return spline
