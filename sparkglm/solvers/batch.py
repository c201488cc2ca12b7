"""Many penalised models solved side by side, so that they share every pass.

Each pass gives every model its exact gradient, in all columns, so the optimality conditions are checked on the full
data. Curvature costs far more, so it is rationed: only on the columns that may be non-zero, and only at a few anchor
models, from which the others borrow. When even that is too much, a diagonal stands in. Secant updates make up the
difference, and step control makes sure that a poor curvature costs passes, never accuracy.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sparkglm.arrays import Floats, Ints
from sparkglm.data.plans import Plan, in_turns
from sparkglm.errors import ParamError
from sparkglm.linalg.cholesky import GRAM_BYTES
from sparkglm.solvers.control import Control
from sparkglm.solvers.oracle import Oracle, Query
from sparkglm.solvers.penalized_barrier import ConstrainedSolver
from sparkglm.solvers.proximal import ProximalFit, StepScale, Subproblem
from sparkglm.solvers.quadratic import Curvature

#: The most columns in a working Gram matrix, which then takes 200 MB.
MAX_WORKING_SET = 5_000
# Up to this width, screening saves less than the pass that a wrong guess costs.
NARROW = 300
# Gram matrices that take fewer operations than this are free, beside the fixed cost of a pass.
_FREE_OPERATIONS = 1e9
# Anchors this far apart, in η, interpolate the curvature between them to about one per cent.
_ANCHOR_GAP = 0.25
# A fit that takes more steps than this is using Fisher scoring, which may oscillate. BFGS updates correct that.
_SLOW = 12
GRAM_FREE = ("coordinate_descent_naive", "l_bfgs")
#: Two anchors, and how far the borrower lies from the first to the second.
_Loan = tuple[Curvature, Curvature, float]


@dataclass(frozen=True)
class BatchSettings:
    solver: str
    scaling: StepScale
    control: Control
    rows: int
    #: The operations that one row adds to a Gram matrix of this many columns.
    gram_cost: Callable[[int], float]
    #: A guess at the diagonal of the curvature, for one unit of `Subproblem.scale`.
    typical_curvature: Floats
    #: Gram matrices take the coefficients of a column together, so many at a time; and always the intercepts.
    copies: int = 1
    intercepts: int = 0
    #: Takes over at the boundary, where the link does not keep the mean in range.
    constrained: ConstrainedSolver | None = None
    #: The solvers that took steps, which `auto` reports.
    used: dict[str, None] = field(default_factory=dict)


def solve_batch(
    oracle: Oracle,
    subproblems: Sequence[Subproblem],
    method: BatchSettings,
    hint: Floats | None,
    prune: Callable[[Sequence[ProximalFit]], None] = lambda fits: None,
) -> Plan[list[ProximalFit]]:
    """`hint` is the scaled gradient near the starts. After each pass, `prune` may finish models that are not wanted."""
    width = len(subproblems[0].start)
    memory = 30 if width <= NARROW else 10
    fits = [ProximalFit(subproblem, method.scaling, method.control, memory) for subproblem in subproblems]
    lent: dict[ProximalFit, _Loan] = {}
    while live := [fit for fit in fits if not fit.finished]:
        columns = _working_set(live, method, hint)
        positions = _positions(live, method.scaling.step_scale)
        wanted: dict[int, tuple[int, ...]]
        settled = set() if oracle.is_free else _settled(live, lent, columns)
        if columns is None:
            wanted = {} if method.solver == "l_bfgs" else {m: (d.subproblem.split,) for m, d in enumerate(live)}
        else:
            restless = {m: fit for m, fit in enumerate(live) if fit not in settled}
            wanted = _anchors(restless, positions, len(columns), method, oracle.is_free)
        splits = np.array([fit.subproblem.split for fit in live])
        evaluated = yield from oracle.answer(Query(np.array([d.trial for d in live]), splits, wanted, columns))
        slacks = np.full(len(live), np.inf)
        if method.constrained and (ranges := evaluated.predictor_ranges):
            slacks = method.constrained.boundary.least_slack(ranges.low, ranges.high)
        with np.errstate(all="ignore"):
            moved = [d.see(evaluated.deviance[:, m], evaluated.gradient[:, m], slacks[m]) for m, d in enumerate(live)]
        anchors = _Anchors(
            live, positions, {key: part for key, part in evaluated.curvature.items() if moved[key[0]]}, columns
        )
        for m, fit in enumerate(live):
            if not moved[m]:
                continue
            if columns is None:
                method.used["l_bfgs" if method.solver == "l_bfgs" else "coordinate_descent_naive"] = None
                diagonal = evaluated.curvature.get((m, fit.subproblem.split))
                fit.propose(_quasi_newton(fit, diagonal, method), exact=True, is_newton=False, complete=True)
                continue
            if (m, fit.subproblem.split) in evaluated.curvature:
                curvature = Curvature(evaluated.curvature[m, fit.subproblem.split], columns)
                if len(wanted) < len(live):
                    lent[fit] = (curvature, curvature, 0.0)
                if len(fit.history) > _SLOW:
                    curvature = curvature.with_secants(list(fit.secants)[-4:])
            elif pair := lent[fit] if fit in settled else anchors.around(fit) or lent.get(fit):
                lent[fit] = pair
                near, far, share = pair
                base = near.base if share == 0 else (1 - share) * near.base + share * far.base
                curvature = Curvature(base, near.columns).with_secants(list(fit.secants)[-4:])
            else:
                fit.wait()
                continue
            exact = method.solver == "irlsm" or (method.solver == "auto" and width <= NARROW)
            method.used["irlsm" if exact else "coordinate_descent"] = None
            fit.propose(curvature, exact, is_newton=True, complete=_is_complete(fit, curvature.columns))
        leaders: dict[tuple[int, int], ProximalFit] = {}
        for fit in (d for m, d in enumerate(live) if moved[m] and not d.finished and len(wanted) < len(live)):
            if leaders.setdefault(fit.subproblem.place, fit) is not fit:
                fit.follow(leaders[fit.subproblem.place])
        prune(fits)
    if method.constrained and (blocked := [fit for fit in fits if fit.blocked]):
        yield from _finish_blocked(oracle, blocked, method.constrained, method.control)
    return fits


def _finish_blocked(
    oracle: Oracle, blocked: Sequence[ProximalFit], solver: ConstrainedSolver, control: Control
) -> Plan[None]:
    width = len(blocked[0].point)
    if width > MAX_WORKING_SET:
        raise ParamError(
            f'link="{solver.boundary.family.link.name}" takes some rows\' means to the edge of their range. A fit '
            f"there needs the Gram matrix of all {width:,} columns, and the limit is {MAX_WORKING_SET:,}. "
            "Use a link that keeps the mean in range."
        )
    subproblems = [fit.subproblem for fit in blocked]
    solutions = yield from in_turns(
        [solver.solve(subproblem, control) for subproblem in subproblems], GRAM_BYTES // (16 * width**2)
    )
    points = [
        subproblem.penalty.clip(solution.point.coefficients)
        for subproblem, solution in zip(subproblems, solutions, strict=True)
    ]
    points = [
        subproblem.canonical(point) if subproblem.canonical else point
        for subproblem, point in zip(subproblems, points, strict=True)
    ]
    evaluated = yield from oracle.answer(
        Query(np.array(points), np.array([subproblem.split for subproblem in subproblems]), {}, None)
    )
    for m, (fit, solution) in enumerate(zip(blocked, solutions, strict=True)):
        fit.settle(points[m], evaluated.deviance[:, m], evaluated.gradient[:, m])
        fit.converged, fit.on_boundary = solution.converged, solution.on_boundary
        fit.history += solution.history


def _settled(live: Sequence[ProximalFit], lent: dict[ProximalFit, _Loan], columns: Ints | None) -> set[ProximalFit]:
    """The models that can keep the curvature that they have. If they are few, they share in the others' new one."""
    if columns is None:
        return set()
    settled = {d for d in live if d.is_settling and d in lent and _covers(lent[d][0], columns)}
    return settled if len(settled) >= 0.9 * len(live) else set()


def _covers(curvature: Curvature, columns: Ints) -> bool:
    return curvature.columns is not None and bool(np.isin(columns, curvature.columns).all())


def _is_complete(fit: ProximalFit, columns: Ints | None) -> bool:
    """The KKT check: whether zero is optimal for every coefficient outside `columns`."""
    penalty = fit.subproblem.penalty
    wants_in = penalty.pull(fit.gradient[0] * fit.subproblem.scale) > penalty.l1 * (1 + 1e-9)
    wants_in |= (fit.point != 0) & (penalty.lower < penalty.upper)
    wants_in[slice(None) if columns is None else columns] = False
    return not wants_in.any()


def _working_set(live: Sequence[ProximalFit], method: BatchSettings, hint: Floats | None) -> Ints | None:
    """The columns of this pass's Gram matrices, or None to do without them."""
    if method.solver in GRAM_FREE:
        return None
    width, group = len(live[0].point), method.copies
    # Each column's claim: infinite if it is in use, above 1 if it should be, near 1 if it may soon be.
    claim = np.zeros(width)
    for fit in live:
        penalty = fit.subproblem.penalty
        gradient = fit.gradient[0] * fit.subproblem.scale if fit.started else hint
        free = penalty.lower < penalty.upper
        if width <= NARROW or gradient is None:
            claim[free] = np.inf
            continue
        with np.errstate(all="ignore"):
            own = np.where(penalty.l1 > 0, penalty.pull(gradient) / penalty.l1, np.inf)
        own[penalty.norms(fit.trial) + penalty.norms(fit.point) > 0] = np.inf
        claim = np.maximum(claim, np.where(free, own, 0))
    claim[: method.intercepts] = np.inf
    claim = np.repeat(claim.reshape(-1, group).max(axis=1), group)
    in_use = np.count_nonzero(np.isinf(claim))
    if method.solver == "auto" and np.count_nonzero(claim > 1) > MAX_WORKING_SET:
        return None
    if in_use > MAX_WORKING_SET - group:
        raise ParamError(
            f'solver="{method.solver}" needs the Gram matrix of over {in_use:,} active columns, at least '
            f"{8e-9 * in_use**2:,.1f} GB on the driver and in each task; the limit is {MAX_WORKING_SET:,} columns. "
            'Use solver="auto" or "l_bfgs", which need none, or a stronger lasso penalty.'
        )
    # The strong rule, for a step of a tenth in λ. It is only a guess, so it gets little of the room.
    sure = int(np.count_nonzero(claim > 1))
    room = min(int(np.count_nonzero(claim > 0.8)), 2 * sure + NARROW, MAX_WORKING_SET) // group * group
    return np.sort(np.argsort(-claim, kind="stable")[: max(room, group)])


def _positions(live: Sequence[ProximalFit], step_scale: Floats) -> dict[tuple[int, int], float]:
    """How far along its path each place lies, as the distance that η has moved. The paths follow one another."""
    points = {fit.subproblem.place: fit.trial for fit in reversed(live)}
    places = sorted(points)
    gaps = [
        np.linalg.norm((points[b] - points[a]) * step_scale) if a[0] == b[0] else _ANCHOR_GAP
        for a, b in pairwise(places)
    ]
    return dict(zip(places, np.cumsum([0.0, *gaps]).tolist(), strict=True))


def _anchors(
    live: dict[int, ProximalFit],
    positions: dict[tuple[int, int], float],
    width: int,
    method: BatchSettings,
    is_free: bool,
) -> dict[int, tuple[int, ...]]:
    """The models at which to compute Gram matrices, and for which splits."""
    that_fit = max(GRAM_BYTES // (8 * width**2), 1)
    affordable = _FREE_OPERATIONS / (method.rows * method.gram_cost(width))
    if is_free or len(live) <= min(that_fit, affordable):
        return {m: (fit.subproblem.split,) for m, fit in live.items()}
    by_place: dict[tuple[int, int], list[int]] = defaultdict(list)
    for m, fit in live.items():
        by_place[fit.subproblem.place].append(m)
    places = sorted(by_place)
    splits = tuple({fit.subproblem.split for fit in live.values()})
    paths = len({path for path, _ in places})
    along = np.array([positions[place] for place in places])
    needed = min(len(places) // 10, int(np.ptp(along) / _ANCHOR_GAP)) + 2 * paths
    count = min(len(places), max(int(affordable), needed))
    each_split = that_fit >= len(splits) * min(count, 2 * paths)
    count = min(count, that_fit // len(splits) if each_split else that_fit)
    targets = np.linspace(along[0], along[-1], count) if count > 1 else (along[:1] + along[-1]) / 2
    chosen = np.unique(np.abs(along - targets[:, None]).argmin(axis=1))
    models = [by_place[places[i]][0] for i in chosen]
    return {m: splits if each_split else (live[m].subproblem.split,) for m in models}


class _Anchors:
    def __init__(
        self,
        live: Sequence[ProximalFit],
        positions: dict[tuple[int, int], float],
        grams: dict[tuple[int, int], Floats],
        columns: Ints | None,
    ) -> None:
        self._positions = positions
        self._by_split: dict[int, list[tuple[tuple[int, float], Curvature]]] = defaultdict(list)
        for (model, split), gram in grams.items():
            place = live[model].subproblem.place
            self._by_split[split].append(((place[0], positions[place]), Curvature(gram, columns)))

    def around(self, fit: ProximalFit) -> _Loan | None:
        """The nearest anchors on either side of a model."""
        own = self._by_split.get(fit.subproblem.split) or next(iter(self._by_split.values()), None)
        if not own:
            return None
        path, at = fit.subproblem.place[0], self._positions[fit.subproblem.place]
        line = [(i, gram) for (p, i), gram in own if p == path] or [(i, gram) for (_, i), gram in own]
        before = max((item for item in line if item[0] <= at), key=lambda item: item[0], default=None)
        after = min((item for item in line if item[0] > at), key=lambda item: item[0], default=None)
        if before and after:
            return before[1], after[1], (at - before[0]) / (after[0] - before[0])
        nearest = before or after
        return (nearest[1], nearest[1], 0.0) if nearest else None


def _quasi_newton(fit: ProximalFit, diagonal: Floats | None, method: BatchSettings) -> Curvature:
    """The limited-memory BFGS matrix that starts from a diagonal, rescaled to agree with the last step."""
    typical = method.typical_curvature / fit.subproblem.scale
    base = typical if diagonal is None else np.maximum(diagonal, 1e-10 * typical)
    if fit.secants:
        step, change = fit.secants[-1]
        moved = (step != 0) & (base > 0)
        if (seen := change @ step) > 0:
            base = base * (change[moved] ** 2 @ (1 / base[moved]) / seen)
    return Curvature(base).with_secants(fit.secants)
