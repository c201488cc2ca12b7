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
from sparkglm.errors import ParamError
from sparkglm.passes.source import Plan, in_turns
from sparkglm.solvers.constrained_goal import ConstrainedSolver
from sparkglm.solvers.control import Control
from sparkglm.solvers.oracle import Oracle, Query
from sparkglm.solvers.proximal import Descent, Goal, Ruler
from sparkglm.solvers.quadratic import Curvature

#: The most columns in a working Gram matrix, which then takes 200 MB.
MAX_WORKING_SET = 5_000
GRAM_BYTES = 200 << 20
# Up to this width, screening saves less than the pass that a wrong guess costs.
NARROW = 300
# Gram matrices that take fewer operations than this are free, beside the fixed cost of a pass.
_FREE_OPERATIONS = 1e9
# Anchors this far apart, in η, interpolate the curvature between them to about one per cent.
_ANCHOR_GAP = 0.25
GRAM_FREE = ("coordinate_descent_naive", "l_bfgs")
#: Two anchors, and how far the borrower lies from the first to the second.
_Loan = tuple[Curvature, Curvature, float]


@dataclass(frozen=True)
class Method:
    solver: str
    ruler: Ruler
    control: Control
    rows: int
    #: The operations that one row adds to a Gram matrix of this many columns.
    gram_cost: Callable[[int], float]
    #: A guess at the diagonal of the curvature, for one unit of `Goal.scale`.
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
    goals: Sequence[Goal],
    method: Method,
    hint: Floats | None,
    prune: Callable[[Sequence[Descent]], None] = lambda descents: None,
) -> Plan[list[Descent]]:
    """`hint` is the scaled gradient near the starts. After each pass, `prune` may finish models that are not wanted."""
    width = len(goals[0].start)
    memory = 30 if width <= NARROW else 10
    descents = [Descent(goal, method.ruler, method.control, memory) for goal in goals]
    lent: dict[Descent, _Loan] = {}
    while live := [descent for descent in descents if not descent.finished]:
        columns = _working_set(live, method, hint)
        positions = _positions(live, method.ruler.reach)
        wanted: dict[int, tuple[int, ...]]
        settled = set() if oracle.is_free else _settled(live, lent, columns)
        if columns is None:
            wanted = {} if method.solver == "l_bfgs" else {m: (d.goal.track,) for m, d in enumerate(live)}
        else:
            restless = {m: descent for m, descent in enumerate(live) if descent not in settled}
            wanted = _anchors(restless, positions, len(columns), method, oracle.is_free)
        tracks = np.array([descent.goal.track for descent in live])
        swept = yield from oracle.answer(Query(np.array([d.trial for d in live]), tracks, wanted, columns))
        slacks = np.full(len(live), np.inf)
        if method.constrained and (ranges := swept.predictor_ranges):
            slacks = method.constrained.boundary.least_slack(ranges.low, ranges.high)
        with np.errstate(all="ignore"):
            moved = [d.see(swept.deviance[:, m], swept.gradient[:, m], slacks[m]) for m, d in enumerate(live)]
        anchors = _Anchors(
            live, positions, {key: part for key, part in swept.curvature.items() if moved[key[0]]}, columns
        )
        for m, descent in enumerate(live):
            if not moved[m]:
                continue
            if columns is None:
                method.used["l_bfgs" if method.solver == "l_bfgs" else "coordinate_descent_naive"] = None
                diagonal = swept.curvature.get((m, descent.goal.track))
                descent.propose(_quasi_newton(descent, diagonal, method), exact=True, is_newton=False, complete=True)
                continue
            if (m, descent.goal.track) in swept.curvature:
                curvature = Curvature(swept.curvature[m, descent.goal.track], columns)
                if len(wanted) < len(live):
                    lent[descent] = (curvature, curvature, 0.0)
            elif pair := lent[descent] if descent in settled else anchors.around(descent) or lent.get(descent):
                lent[descent] = pair
                near, far, share = pair
                base = near.base if share == 0 else (1 - share) * near.base + share * far.base
                curvature = Curvature(base, near.columns).with_secants(list(descent.secants)[-4:])
            else:
                descent.wait()
                continue
            exact = method.solver == "irlsm" or (method.solver == "auto" and width <= NARROW)
            method.used["irlsm" if exact else "coordinate_descent"] = None
            descent.propose(curvature, exact, is_newton=True, complete=_is_complete(descent, curvature.columns))
        leaders: dict[tuple[int, int], Descent] = {}
        for descent in (d for m, d in enumerate(live) if moved[m] and not d.finished and len(wanted) < len(live)):
            if leaders.setdefault(descent.goal.place, descent) is not descent:
                descent.follow(leaders[descent.goal.place])
        prune(descents)
    if method.constrained and (blocked := [descent for descent in descents if descent.blocked]):
        yield from _finish_blocked(oracle, blocked, method.constrained, method.control)
    return descents


def _finish_blocked(
    oracle: Oracle, blocked: Sequence[Descent], solver: ConstrainedSolver, control: Control
) -> Plan[None]:
    width = len(blocked[0].point)
    if width > MAX_WORKING_SET:
        raise ParamError(
            f'link="{solver.boundary.family.link.name}" takes some rows\' means to the edge of their range. A fit '
            f"there needs the Gram matrix of all {width:,} columns, and the limit is {MAX_WORKING_SET:,}. "
            "Use a link that keeps the mean in range."
        )
    goals = [descent.goal for descent in blocked]
    solutions = yield from in_turns([solver.solve(goal, control) for goal in goals], GRAM_BYTES // (16 * width**2))
    points = [goal.penalty.clip(solution.point.coefficients) for goal, solution in zip(goals, solutions, strict=True)]
    points = [goal.canonical(point) if goal.canonical else point for goal, point in zip(goals, points, strict=True)]
    swept = yield from oracle.answer(Query(np.array(points), np.array([goal.track for goal in goals]), {}, None))
    for m, (descent, solution) in enumerate(zip(blocked, solutions, strict=True)):
        descent.settle(points[m], swept.deviance[:, m], swept.gradient[:, m])
        descent.converged, descent.on_boundary = solution.converged, solution.on_boundary
        descent.history += solution.history


def _settled(live: Sequence[Descent], lent: dict[Descent, _Loan], columns: Ints | None) -> set[Descent]:
    """The models that can keep the curvature that they have. If they are few, they share in the others' new one."""
    if columns is None:
        return set()
    settled = {d for d in live if d.is_settling and d in lent and _covers(lent[d][0], columns)}
    return settled if len(settled) >= 0.9 * len(live) else set()


def _covers(curvature: Curvature, columns: Ints) -> bool:
    return curvature.columns is not None and bool(np.isin(columns, curvature.columns).all())


def _is_complete(descent: Descent, columns: Ints | None) -> bool:
    """The KKT check: whether zero is optimal for every coefficient outside `columns`."""
    penalty = descent.goal.penalty
    wants_in = penalty.pull(descent.gradient[0] * descent.goal.scale) > penalty.l1 * (1 + 1e-9)
    wants_in |= (descent.point != 0) & (penalty.lower < penalty.upper)
    wants_in[slice(None) if columns is None else columns] = False
    return not wants_in.any()


def _working_set(live: Sequence[Descent], method: Method, hint: Floats | None) -> Ints | None:
    """The columns of this pass's Gram matrices, or None to do without them."""
    if method.solver in GRAM_FREE:
        return None
    width, group = len(live[0].point), method.copies
    # Each column's claim: infinite if it is in use, above 1 if it should be, near 1 if it may soon be.
    claim = np.zeros(width)
    for descent in live:
        penalty = descent.goal.penalty
        gradient = descent.gradient[0] * descent.goal.scale if descent.started else hint
        free = penalty.lower < penalty.upper
        if width <= NARROW or gradient is None:
            claim[free] = np.inf
            continue
        with np.errstate(all="ignore"):
            own = np.where(penalty.l1 > 0, penalty.pull(gradient) / penalty.l1, np.inf)
        own[penalty.norms(descent.trial) + penalty.norms(descent.point) > 0] = np.inf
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


def _positions(live: Sequence[Descent], reach: Floats) -> dict[tuple[int, int], float]:
    """How far along its path each place lies, as the distance that η has moved. The paths follow one another."""
    points = {descent.goal.place: descent.trial for descent in reversed(live)}
    places = sorted(points)
    gaps = [
        np.linalg.norm((points[b] - points[a]) * reach) if a[0] == b[0] else _ANCHOR_GAP for a, b in pairwise(places)
    ]
    return dict(zip(places, np.cumsum([0.0, *gaps]).tolist(), strict=True))


def _anchors(
    live: dict[int, Descent], positions: dict[tuple[int, int], float], width: int, method: Method, is_free: bool
) -> dict[int, tuple[int, ...]]:
    """The models at which to compute Gram matrices, and for which tracks."""
    that_fit = max(GRAM_BYTES // (8 * width**2), 1)
    affordable = _FREE_OPERATIONS / (method.rows * method.gram_cost(width))
    if is_free or len(live) <= min(that_fit, affordable):
        return {m: (descent.goal.track,) for m, descent in live.items()}
    by_place: dict[tuple[int, int], list[int]] = defaultdict(list)
    for m, descent in live.items():
        by_place[descent.goal.place].append(m)
    places = sorted(by_place)
    tracks = tuple({descent.goal.track for descent in live.values()})
    paths = len({path for path, _ in places})
    along = np.array([positions[place] for place in places])
    needed = min(len(places) // 10, int(np.ptp(along) / _ANCHOR_GAP)) + 2 * paths
    count = min(len(places), max(int(affordable), needed))
    each_track = that_fit >= len(tracks) * min(count, 2 * paths)
    count = min(count, that_fit // len(tracks) if each_track else that_fit)
    targets = np.linspace(along[0], along[-1], count) if count > 1 else (along[:1] + along[-1]) / 2
    chosen = np.unique(np.abs(along - targets[:, None]).argmin(axis=1))
    models = [by_place[places[i]][0] for i in chosen]
    return {m: tracks if each_track else (live[m].goal.track,) for m in models}


class _Anchors:
    def __init__(
        self,
        live: Sequence[Descent],
        positions: dict[tuple[int, int], float],
        grams: dict[tuple[int, int], Floats],
        columns: Ints | None,
    ) -> None:
        self._positions = positions
        self._by_track: dict[int, list[tuple[tuple[int, float], Curvature]]] = defaultdict(list)
        for (model, track), gram in grams.items():
            place = live[model].goal.place
            self._by_track[track].append(((place[0], positions[place]), Curvature(gram, columns)))

    def around(self, descent: Descent) -> _Loan | None:
        """The nearest anchors on either side of a model."""
        own = self._by_track.get(descent.goal.track) or next(iter(self._by_track.values()), None)
        if not own:
            return None
        path, at = descent.goal.place[0], self._positions[descent.goal.place]
        line = [(i, gram) for (p, i), gram in own if p == path] or [(i, gram) for (_, i), gram in own]
        before = max((item for item in line if item[0] <= at), key=lambda item: item[0], default=None)
        after = min((item for item in line if item[0] > at), key=lambda item: item[0], default=None)
        if before and after:
            return before[1], after[1], (at - before[0]) / (after[0] - before[0])
        nearest = before or after
        return (nearest[1], nearest[1], 0.0) if nearest else None


def _quasi_newton(descent: Descent, diagonal: Floats | None, method: Method) -> Curvature:
    """The limited-memory BFGS matrix that starts from a diagonal, rescaled to agree with the last step."""
    typical = method.typical_curvature / descent.goal.scale
    base = typical if diagonal is None else np.maximum(diagonal, 1e-10 * typical)
    if descent.secants:
        step, change = descent.secants[-1]
        moved = (step != 0) & (base > 0)
        if (seen := change @ step) > 0:
            base = base * (change[moved] ** 2 @ (1 / base[moved]) / seen)
    return Curvature(base).with_secants(descent.secants)
