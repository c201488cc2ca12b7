"""Newton's method in the coefficients and the logarithm of one auxiliary parameter together.

Where the two are correlated, as a two-part model's coefficients are with θ, estimating them in turn takes many rounds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask, together
from sparkglm.families.base import AuxiliaryParameter
from sparkglm.families.responses.base import MeanLabel
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.kernels import Differentiate, DifferentiateAuxiliary, TryAuxiliary
from sparkglm.solvers.control import Control
from sparkglm.solvers.maximum_likelihood import geometry_of, maximum_likelihood
from sparkglm.solvers.newton import newton
from sparkglm.solvers.objective import Evaluate, Point

_FIRST_STEPS, _MAX_STEPS, _TOLERANCE = 2, 20, 1e-4


def joint_estimate(
    encoder: Encoder, parameter: AuxiliaryParameter, center: MeanLabel, rows: int, deadline: float
) -> Plan[tuple[Floats, AuxiliaryParameter] | None]:
    """The coefficients on the original scale, and the parameter with its estimate as its start.

    None unless a few steps reach an optimum within the parameter's limits.
    """
    encoder = replace(encoder, family=encoder.family.with_fields(**{parameter.name: parameter.start}))
    first = yield from maximum_likelihood(encoder, center, rows, Control(_FIRST_STEPS, deadline=deadline))
    encoder, evaluate = first.encoder, _evaluator(first.encoder, parameter.name)
    point = yield from evaluate(np.r_[first.solution.point.coefficients, np.log(parameter.start)], [], True)
    if not point.valid:
        return None
    geometry = replace(geometry_of(encoder, np.r_[first.kept, True], rows), indicators=np.r_[encoder.indicators, True])
    solution = yield from newton(evaluate, point, geometry, Control(_MAX_STEPS, _TOLERANCE, deadline=deadline), False)
    found = solution.point.coefficients
    if not (solution.converged and parameter.is_inside(value := float(np.exp(found[-1])))):
        return None
    return encoder.basis.to_user(found[:-1]), replace(parameter, start=value)


def _evaluator(encoder: Encoder, name: str) -> Evaluate:
    """The last coordinate is the parameter's logarithm. The deviance is minus twice the log-likelihood."""

    def evaluate(point: Floats, probes: Sequence[Floats], with_information: bool) -> Plan[Point]:
        value, *others = ({name: np.exp(np.clip(own[-1], -30, 30))} for own in (point, *probes))
        moved = replace(encoder, family=encoder.family.with_fields(**value))
        at, own, *tried = yield from together(
            ask(Differentiate(moved, point[None, :-1], True)),
            ask(DifferentiateAuxiliary(moved, point[:-1], name)),
            *(ask(TryAuxiliary(moved, probe[:-1], (other,))) for probe, other in zip(probes, others, strict=True)),
        )
        row = own.hessian_row
        joined = replace(
            at,
            deviance=2 * own.value,
            gradient=np.r_[at.gradient, own.slope],
            hessian=np.block([[at.hessian, row[:-1, None]], [row]]),
            # Away from the optimum the parameter's curvature may be negative. Its step is then at most 1.
            information=linalg.block_diag(at.information, max(row[-1], abs(own.slope))),
            probes=-2 * np.ravel(tried),
        )
        return Point(point, joined)

    return evaluate
