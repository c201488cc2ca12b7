"""Regularisation paths: every λ, α and fold, in as few passes as memory allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats, Ints, Mask
from sparkglm.passes.source import Plan
from sparkglm.solvers.batch import Method, solve_batch
from sparkglm.solvers.control import Iteration
from sparkglm.solvers.elastic_net import ElasticNet
from sparkglm.solvers.oracle import Oracle
from sparkglm.solvers.proximal import Descent, Goal

# glmnet's rules for ending a path: after 5 values, when this much is explained or a step explains this little more.
_FEWEST, _ALL_EXPLAINED, _NO_GAIN = 5, 0.999, 1e-5


@dataclass(frozen=True)
class Ending:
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
class Stop:
    """The models at one λ, the main track first."""

    #: Sparse, (tracks, coefficients).
    points: sparse.csr_matrix
    #: (tracks, 2): on the training rows and on the test rows.
    deviance: Floats
    converged: bool
    active: Ints
    history: tuple[Iteration, ...]
    #: Whether the main track's optimum holds some means at the edge of their range.
    on_boundary: bool


@dataclass
class Curve:
    """The path of one α."""

    alpha: float
    lambdas: Floats
    #: Whether the first λ is the smallest that zeroes everything on the main track.
    from_top: bool = False
    stops: list[Stop] = field(default_factory=list)
    #: A rough solution at each λ, from the sample.
    guesses: Floats | None = None
    ended: bool = False


def solve_paths(
    oracle: Oracle,
    nets: Sequence[ElasticNet],
    curves: Sequence[Curve],
    method: Method,
    ending: Ending,
    start: Floats,
    hint: Floats,
    window: int,
) -> Plan[None]:
    """Fill in the curves, `window` values of λ at a time. Each window starts from the end of the one before."""
    while open_curves := {p: c for p, c in enumerate(curves) if not c.ended and len(c.stops) < len(c.lambdas)}:
        goals = [
            Goal(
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

        def prune(descents: Sequence[Descent]) -> None:
            for p, curve in enumerate(curves):
                own = [descent for descent in descents if descent.goal.place[0] == p]
                length = _length(curve, own[:: len(nets)], ending, oracle)
                for descent in own:
                    if length is not None and descent.goal.place[1] >= length:
                        descent.finished, descent.blocked = True, False

        descents = yield from solve_batch(oracle, goals, method, hint, prune)
        for p, curve in open_curves.items():
            own = [descent for descent in descents if descent.goal.place[0] == p]
            length = _length(curve, own[:: len(nets)], ending, oracle)
            curve.stops += [_stop(own[i : i + len(nets)], ending, oracle) for i in range(0, len(own), len(nets))]
            curve.stops, curve.ended = curve.stops[:length], length is not None
        last = descents[-len(nets)]
        hint = last.gradient[0] * last.goal.scale if last.started else hint


def _start(curve: Curve, index: int, track: int, default: Floats) -> Floats:
    if curve.guesses is not None:
        return curve.guesses[index]
    return curve.stops[-1].points[track].toarray()[0] if curve.stops else default


def _length(curve: Curve, mains: Sequence[Descent], ending: Ending, oracle: Oracle) -> int | None:
    if not ending.early and ending.max_active is None and ending.max_ever_active is None:
        return None
    steps = [(stop.active, stop.deviance[0, 0]) for stop in curve.stops]
    for descent in mains:
        if not descent.finished or descent.blocked:
            break
        steps.append((ending.active(descent.point), descent.deviance[0] - oracle.penalty(descent.point)))
    return ending.length(steps)


def _stop(descents: Sequence[Descent], ending: Ending, oracle: Oracle) -> Stop:
    return Stop(
        sparse.csr_matrix(np.array([descent.point for descent in descents])),
        np.array([descent.deviance - [oracle.penalty(descent.point), 0] for descent in descents]),
        all(descent.converged for descent in descents),
        ending.active(descents[0].point),
        tuple(descents[0].history),
        descents[0].on_boundary,
    )
