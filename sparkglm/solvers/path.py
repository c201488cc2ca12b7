"""Regularisation paths: every λ, α and fold, in as few passes as memory allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats, Ints, Mask
from sparkglm.data.plans import Plan
from sparkglm.solvers.batch import BatchSettings, solve_batch
from sparkglm.solvers.control import Iteration
from sparkglm.solvers.elastic_net import ElasticNet
from sparkglm.solvers.oracle import Oracle
from sparkglm.solvers.proximal import ProximalFit, Subproblem

# glmnet's rules for ending a path: after 5 values, when this much is explained or a step explains this little more.
_FEWEST, _ALL_EXPLAINED, _NO_GAIN = 5, 0.999, 1e-5


@dataclass(frozen=True)
class EarlyStopping:
    """When a path ends before its last λ."""

    #: The deviance at infinite λ, from which a path's gains are measured.
    null_deviance: float
    #: The coefficients that count as active when they are not zero, and how many of them share a column.
    counted: Mask
    per_column: int = 1
    early: bool = False
    max_active: int | None = None
    max_ever_active: int | None = None
    #: Coefficients that rest on their bounds can stall a path that still has much to gain.
    may_stall: bool = False

    def active(self, point: Floats) -> Ints:
        return np.unique(np.flatnonzero((point != 0) & self.counted) // self.per_column)

    def length(self, steps: Sequence[tuple[Ints, float]]) -> int | None:
        """How many of these (active columns, deviance) to keep, or None if the path goes on."""
        ever: set[int] = set()
        for i, (active, deviance) in enumerate(steps):
            if self.max_ever_active is not None:
                ever.update(active.tolist())
                if len(ever) > self.max_ever_active:
                    return i
            if self.max_active is not None and len(active) > self.max_active:
                return i
            if self.early and i + 1 >= _FEWEST:
                explained = self.null_deviance - deviance
                stalled = steps[i - 1][1] - deviance < _NO_GAIN * explained and not self.may_stall
                if stalled or explained > _ALL_EXPLAINED * self.null_deviance:
                    return i + 1
        return None


@dataclass(frozen=True)
class PathStep:
    """The models at one λ, the main split first."""

    #: Sparse, (splits, coefficients).
    points: sparse.csr_matrix
    #: (splits, 2): on the training rows and on the test rows.
    deviance: Floats
    converged: bool
    active: Ints
    history: tuple[Iteration, ...]
    #: Whether the main split's optimum holds some means at the edge of their range.
    on_boundary: bool


@dataclass
class AlphaPath:
    """The path of one α."""

    alpha: float
    lambdas: Floats
    #: Whether the first λ is the smallest that zeroes everything on the main split.
    from_top: bool = False
    stops: list[PathStep] = field(default_factory=list)
    #: A rough solution at each λ, from the sample.
    guesses: Floats | None = None
    ended: bool = False


def solve_paths(
    oracle: Oracle,
    nets: Sequence[ElasticNet],
    curves: Sequence[AlphaPath],
    method: BatchSettings,
    ending: EarlyStopping,
    start: Floats,
    hint: Floats,
    window: int,
) -> Plan[None]:
    """Fill in the curves, `window` values of λ at a time. Each window starts from the end of the one before."""
    while open_curves := {p: c for p, c in enumerate(curves) if not c.ended and len(c.stops) < len(c.lambdas)}:
        subproblems = [
            Subproblem(
                t,
                net.loss_scale,
                (net.at_top if curve.from_top and i == t == 0 else net.at)(curve.lambdas[i], curve.alpha),
                _start(curve, i, t, start),
                (p, i),
                net.canonical if curve.alpha == 1 else None,
            )
            for p, curve in open_curves.items()
            for i in range(len(curve.stops), min(len(curve.stops) + window, len(curve.lambdas)))
            for t, net in enumerate(nets)
        ]

        def prune(fits: Sequence[ProximalFit]) -> None:
            for p, curve in enumerate(curves):
                own = [fit for fit in fits if fit.subproblem.place[0] == p]
                length = _length(curve, own[:: len(nets)], ending, oracle)
                for fit in own:
                    if length is not None and fit.subproblem.place[1] >= length:
                        fit.finished, fit.blocked = True, False

        fits = yield from solve_batch(oracle, subproblems, method, hint, prune)
        for p, curve in open_curves.items():
            own = [fit for fit in fits if fit.subproblem.place[0] == p]
            length = _length(curve, own[:: len(nets)], ending, oracle)
            curve.stops += [_stop(own[i : i + len(nets)], ending, oracle) for i in range(0, len(own), len(nets))]
            curve.stops, curve.ended = curve.stops[:length], length is not None
        last = fits[-len(nets)]
        hint = last.gradient[0] * last.subproblem.scale if last.started else hint


def _start(curve: AlphaPath, index: int, split: int, default: Floats) -> Floats:
    if curve.guesses is not None:
        return curve.guesses[index]
    return curve.stops[-1].points[split].toarray()[0] if curve.stops else default


def _length(curve: AlphaPath, mains: Sequence[ProximalFit], ending: EarlyStopping, oracle: Oracle) -> int | None:
    if not ending.early and ending.max_active is None and ending.max_ever_active is None:
        return None
    steps = [(stop.active, stop.deviance[0, 0]) for stop in curve.stops]
    for fit in mains:
        if not fit.finished or fit.blocked:
            break
        steps.append((ending.active(fit.point), fit.deviance[0] - oracle.penalty(fit.point)))
    return ending.length(steps)


def _stop(fits: Sequence[ProximalFit], ending: EarlyStopping, oracle: Oracle) -> PathStep:
    return PathStep(
        sparse.csr_matrix(np.array([fit.point for fit in fits])),
        np.array([fit.deviance - [oracle.penalty(fit.point), 0] for fit in fits]),
        all(fit.converged for fit in fits),
        ending.active(fits[0].point),
        tuple(fits[0].history),
        fits[0].on_boundary,
    )
