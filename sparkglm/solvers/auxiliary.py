"""Maximum likelihood for a family's auxiliary parameters, such as θ or the Tweedie power, with the means fixed."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask
from sparkglm.families.base import AuxiliaryParameter
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.kernels import TryAuxiliary
from sparkglm.solvers.line_search import LineSearch
from sparkglm.solvers.quadratic import modified_newton_step

# The step h of the central differences, whose error is O(h²).
_DIFFERENCE_STEP = 1e-3
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class AuxiliaryEstimate:
    values: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    #: The largest change from the start, on the unconstrained scale.
    change: float
    #: The parameters whose estimates lie at one of their limits.
    at_limit: list[str]


def estimate_auxiliary(
    encoder: Encoder, coefficients: Floats, auxiliaries: Sequence[AuxiliaryParameter]
) -> Plan[AuxiliaryEstimate]:
    """Maximise the log-likelihood by projected Newton steps on the unconstrained scale.

    The derivatives are finite differences, and one pass evaluates the whole stencil. The standard errors come from the
    observed information, by the delta method.
    """
    count = len(auxiliaries)
    first = point = np.array([parameter.to_unconstrained(parameter.start) for parameter in auxiliaries])
    low, high = np.array(
        [[parameter.to_unconstrained(limit) for limit in parameter.limits] for parameter in auxiliaries]
    ).T
    axes = np.eye(count) * _DIFFERENCE_STEP
    pairs = list(itertools.combinations(range(count), 2))
    stencil = np.array([0 * first, *axes, *-axes, *(axes[i] + axes[j] for i, j in pairs)])

    def named(at: Floats) -> dict[str, float]:
        return {parameter.name: parameter.from_unconstrained(x) for parameter, x in zip(auxiliaries, at, strict=True)}

    best, step, information = -np.inf, np.zeros(count), np.full((count, count), np.nan)
    search = LineSearch(np.inf, 0.0)
    for _ in range(60):
        trial = point + search.length * step
        log_likelihoods = yield from ask(TryAuxiliary(encoder, coefficients, tuple(map(named, trial + stencil))))
        if not search.accepts(value := -log_likelihoods[0] if np.isfinite(log_likelihoods).all() else np.inf):
            search = search.shortened(value)
            if search.length * np.abs(step).max() < 1e-8:
                break
            continue
        point, best, up, down = (
            trial,
            log_likelihoods[0],
            log_likelihoods[1 : 1 + count],
            log_likelihoods[1 + count : 1 + 2 * count],
        )
        gradient, information = (
            (up - down) / (2 * _DIFFERENCE_STEP),
            np.diag(2 * best - up - down) / _DIFFERENCE_STEP**2,
        )
        for (i, j), corner in zip(pairs, log_likelihoods[1 + 2 * count :], strict=True):
            information[i, j] = information[j, i] = (up[i] + up[j] - corner - best) / _DIFFERENCE_STEP**2
        free = np.where(gradient > 0, point < high, point > low)
        step = np.zeros(count)
        step[free] = modified_newton_step(-gradient[free], information[np.ix_(free, free)], _LONGEST_STEP)
        step = np.clip(point + step, low, high) - point
        search = LineSearch(-best, -gradient @ step, rounding=1e-12)
        if np.abs(step).max() < 1e-4:
            point, best = point + step, best + gradient @ step / 2
            break
    with np.errstate(all="ignore"):
        free_errors = np.sqrt(np.diag(np.linalg.pinv(np.nan_to_num(information))))
    errors = {p.name: float(s * p.jacobian(x)) for p, s, x in zip(auxiliaries, free_errors, point, strict=True)}
    at_limit = [p.name for p, x, a, b in zip(auxiliaries, point, low, high, strict=True) if not a + 1e-9 < x < b - 1e-9]
    return AuxiliaryEstimate(named(point), errors, float(best), float(np.abs(point - first).max()), at_limit)
