"""Where the values of a smooth's columns lie, for the rug under its curve or the dots on its map."""

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.profile import Profile
from sparkglm.problem.knots import distinct_values, found_points
from sparkglm.terms.design import Design

_TICKS = 101


def rugs(design: Design, profile: Profile) -> dict[str, Floats]:
    """By column, its distinct values, or their percentiles if they are many. The knots come from the same sketch.

    By the name of a smooth of two columns, its distinct points, or a sample of them.
    """
    ticks = {}
    for name in (variable.source for variable in design.variables.values() if variable.spline and variable.source):
        values = distinct_values(profile.columns[name])
        # Not interpolated, which could put a tick in a gap.
        ticks[name] = np.unique(values[np.arange(_TICKS) * (len(values) - 1) // (_TICKS - 1)])
    for term in (term.without_by() for term, _ in design.curves):
        if len(names := design.inputs(term)) == 2 and (
            points := found_points(profile, [design.variables[n] for n in names])
        ):
            ticks[term.name] = points.values
    return ticks
