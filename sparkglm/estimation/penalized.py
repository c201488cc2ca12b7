"""Solving a penalised or bounded problem: the null model, the λ sequence, a rough path on the sample, the paths."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask, together
from sparkglm.data.source import Source
from sparkglm.errors import DataError, ParamError
from sparkglm.estimation.penalized_problem import PenalizedProblem
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.likelihood.many_models import DifferentiateModels, ModelDerivatives, Splits
from sparkglm.likelihood.totals import Total, Totals
from sparkglm.linalg.cholesky import GRAM_BYTES
from sparkglm.problem.bounds import FactorsAndBounds, factors_and_bounds, initial_values
from sparkglm.problem.folds import split_totals
from sparkglm.problem.problem import Problem
from sparkglm.solvers.additive import SmoothStructure
from sparkglm.solvers.batch import GRAM_FREE, MAX_WORKING_SET, solve_batch
from sparkglm.solvers.control import Control
from sparkglm.solvers.elastic_net import SMALLEST_ALPHA, ElasticNet
from sparkglm.solvers.oracle import GramOracle, Oracle, PassOracle, gram_pass
from sparkglm.solvers.path import AlphaPath, EarlyStopping, solve_paths
from sparkglm.solvers.proximal import ProximalFit, StepScale, Subproblem

# The most coefficients, over all models, that one pass carries out and back: 16 MB each way.
_PASS_COEFFICIENTS = 2_000_000
_SAMPLE_CONTROL = Control(max_iter=8, tol=1e-4)
_SAMPLE_STRIDE = 4
_WIDEST_SAMPLE = 2_000
# A deviance this small, beside that about which it was expanded, has lost too many digits. It takes another pass.
_CANCELLED = 1e-8


@dataclass(frozen=True)
class Paths:
    space: PenalizedProblem
    curves: list[AlphaPath]
    null_deviance: float
    #: Of each split's training rows, and of each group.
    totals: list[Totals]
    by_group: dict[int, Totals]
    solver: str
    #: Of the model at infinite λ.
    null_gradient: Floats


def solve_regularized(
    problem: Problem, structure: SmoothStructure | None, about: tuple[Floats, Floats] | None = None
) -> Plan[Paths]:
    """`about` is where to expand a quadratic loss, in the solver's coordinates and in the working ones."""
    settings, encoder, source, splits = problem.settings, problem.encoder, problem.source, problem.splits
    limits = factors_and_bounds(settings, encoder)
    groups, width = splits.trains_on.shape[1], encoder.width
    plans: list[Plan[Any]] = [problem.total_by_group()]
    fits_in_memory = 8 * width**2 * groups <= GRAM_BYTES
    is_quadratic = encoder.family.quadratic and fits_in_memory and settings.solver not in GRAM_FREE
    if is_quadratic:
        plans.append(gram_pass(encoder, about[1] if about else problem.origin, groups))
    elif structure is None and _origin_is_null(problem, limits):
        main = np.zeros(1, np.intp)
        plans.append(
            likelihood_of(encoder).differentiate_models(
                DifferentiateModels(encoder, problem.origin[None], main, main, splits, {}, None)
            )
        )
    by_group, *first = yield from together(*plans)
    grams = first if is_quadratic else []
    totals = split_totals(by_group, splits, encoder)
    space = PenalizedProblem.of(problem, limits, totals, structure)
    origin = space.origin
    oracle: Oracle = PassOracle(encoder, splits, space.coordinates)
    if grams:
        oracle = GramOracle(grams[0], about[0] if about else origin, splits, space.coordinates)
    oracle = space.smoothed(oracle)
    sample = _Sample(problem.sample, space) if problem.sample and not grams and width <= _WIDEST_SAMPLE else None

    starts = [origin, origin]
    if sample and (problem.has_offset or not space.nets[0].factors[~space.in_null].all()):
        nulls = _solve_nulls(sample.oracle, sample.net, space, starts, sample.rows, rough=True)
        starts = [fit.point for fit in sample.source.run(nulls)]
    if first and not is_quadratic:
        null = empty = _evaluated(space, first[0])
    else:
        null, empty = yield from _solve_nulls(oracle, space.nets[0], space, starts, source.rows)
    if not empty.started and not settings.initial_values:
        raise DataError(
            f"The model with no predictors has no valid mean for {encoder.family.title} with link "
            f'"{encoder.family.link.name}". Add an intercept, check the offset, or use a link such as log.'
        )
    start = empty.point
    if (given := initial_values(problem)) is not None:
        start = space.from_user(given)
    null_deviance, gradient = float(null.deviance[0]), empty.gradient[0]
    penalty, net = settings.penalty, space.nets[0]
    # On the boundary the gradient leaves out the constraints' pull, so the largest λ may not zero everything.
    from_top = penalty.search and not empty.on_boundary
    curves = [
        AlphaPath(a, _lambdas(problem, net.largest_lambda(gradient, a), a, totals[0].count), from_top)
        for a in penalty.alphas
    ]
    mean_deviance = null_deviance / space.weight
    if sample and not settings.initial_values:
        sample.guess(curves, start, gradient * net.loss_scale, mean_deviance)

    method = space.method(settings.solver, settings.control, source.rows, empty.point, mean_deviance)
    early = penalty.early_stopping and penalty.search
    counted = ~space.in_null & (np.arange(len(origin)) < space.linear)
    may_stall = any((np.isfinite(bounds) & (bounds != 0)).any() for bounds in (limits.lower, limits.upper))
    ending = EarlyStopping(
        empty.deviance[0] - oracle.penalty(empty.point),
        counted,
        encoder.family.coef_layout.copies,
        early,
        penalty.max_active,
        penalty.max_ever_active,
        may_stall,
    )
    window = _window(source, oracle, width, len(space.nets) * len(curves) * (1 + encoder.buckets // 4))
    yield from solve_paths(oracle, space.nets, curves, method, ending, start, gradient * net.loss_scale, window)
    if not any(curve.stops for curve in curves):
        raise ParamError(
            "Even the largest lambda has more active coefficients than maxActive or maxEverActive allows. "
            "Raise the limit, or use a larger lambda or elasticNetParam."
        )
    best = min((stop for curve in curves for stop in curve.stops), key=lambda stop: stop.deviance[0, 0])
    if grams and not about and best.deviance[0, 0] < _CANCELLED * grams[0].deviance[0].sum():
        point = best.points[0].toarray()
        return (yield from solve_regularized(problem, structure, (point[0], space.coordinates.to_working(point)[0])))
    return Paths(
        space, curves, null_deviance, totals, by_group, ", then ".join(method.used) or settings.solver, gradient
    )


def _origin_is_null(problem: Problem, limits: FactorsAndBounds) -> bool:
    """Whether the mean label gives the model at infinite λ, so that the first pass can already take its gradient."""
    design = problem.encoder.design
    has_free = not limits.factors[design.intercept :].all() or np.clip(0, limits.lower, limits.upper).any()
    with np.errstate(all="ignore"):
        is_reachable = design.intercept and bool(np.isfinite(problem.encoder.family.constant(problem.center)).all())
    return not (has_free or problem.has_offset or problem.settings.holdout.validation) and is_reachable


def _evaluated(space: PenalizedProblem, evaluated: ModelDerivatives) -> ProximalFit:
    net = space.nets[0]
    scaling = StepScale(np.ones(len(space.origin)), space.origin, has_units=False)
    fit = ProximalFit(
        Subproblem(0, net.loss_scale, net.only(space.in_null), space.origin), scaling, Control(), memory=0
    )
    with np.errstate(all="ignore"):
        fit.see(evaluated.deviance[:, 0], space.coordinates.gradient(evaluated.gradient[:, 0]))
    return fit


def _solve_nulls(
    oracle: Oracle, net: ElasticNet, space: PenalizedProblem, starts: list[Floats], rows: int, rough: bool = False
) -> Plan[list[ProximalFit]]:
    """The null model, and the model at infinite λ, which also has the unpenalised columns."""
    unpenalized = space.in_null | ((net.factors == 0) & space.problem.settings.penalty.is_penalized)
    free = replace(net, lower=np.minimum(net.lower, 0), upper=np.maximum(net.upper, 0))
    subproblems = [Subproblem(0, net.loss_scale, free.only(space.in_null), starts[0])]
    subproblems.append(Subproblem(0, net.loss_scale, net.only(unpenalized), starts[1], (1, 0)))
    # The top of a path comes from the gradient just before the last step, so that step must be all but nothing.
    penalty = space.problem.settings.penalty
    control = Control(tol=1e-12 if penalty.search or penalty.strength == "auto" else 1e-7)
    method = space.method("auto", control, rows, space.origin, space.problem.rough_deviance)
    return (
        yield from solve_batch(oracle, subproblems, replace(method, constrained=None) if rough else method, hint=None)
    )


def _lambdas(problem: Problem, largest: float, alpha: float, count: float) -> Floats:
    penalty = problem.settings.penalty
    if penalty.lambdas:
        return np.array(sorted(set(penalty.lambdas), reverse=True))
    if not penalty.search and not isinstance(penalty.strength, str):
        return np.array([penalty.strength])
    if not largest > 0:
        raise DataError(
            "No penalised column is related to the label at all, so there is no lambda to start a path from. "
            "Check that the label and the predictors vary, or give lambdas."
        )
    design = problem.encoder.design
    columns = design.width - design.intercept
    if penalty.search:
        return largest * (penalty.min_ratio or (0.01 if count < columns else 1e-4)) ** np.linspace(0, 1, penalty.count)
    # H2O's rule for one λ: ten times the end of its own path, which starts from an α of at least 0.01.
    ratio = penalty.min_ratio or (1e-4 if count // 16 > columns else 1e-2) * (1e-2 if alpha == 0 else 1)
    return np.array([10 * ratio * largest * max(alpha, SMALLEST_ALPHA) / max(alpha, 1e-2)])


def _window(source: Source, oracle: Oracle, width: int, models_a_lambda: int) -> int:
    """How many values of λ to solve at once. Where passes are cheap, warm starts matter more."""
    if oracle.is_free:
        return 1
    most = max(_PASS_COEFFICIENTS // (max(width, 1) * models_a_lambda), 1)
    if source.in_memory:
        return min(most, 4)
    return min(most, 10) if width > min(source.rows, MAX_WORKING_SET) else most


class _Sample:
    """The main split on the driver's sample."""

    def __init__(self, source: Source, space: PenalizedProblem) -> None:
        encoder, splits = space.problem.encoder, space.problem.splits
        self.source, self.rows, self._space = source, source.rows, space
        # Without its folds the sample is one group, and cheaper to sweep.
        trained = encoder.within(np.flatnonzero(splits.trains_on[0])).ungrouped()
        weight = source.run(ask(Total(trained))).weight
        self.oracle = space.smoothed(PassOracle(trained, Splits.of(0, False), space.coordinates), weight / space.weight)
        self.net = replace(space.nets[0], loss_scale=space.nets[0].loss_scale * space.weight / (weight or 1))

    def guess(self, curves: list[AlphaPath], start: Floats, hint: Floats, mean_deviance: float) -> None:
        """Solve at every few λ, and interpolate."""
        chosen = [np.unique([*range(0, len(c.lambdas), _SAMPLE_STRIDE), len(c.lambdas) - 1]) for c in curves]
        rough = [AlphaPath(curve.alpha, curve.lambdas[at]) for curve, at in zip(curves, chosen, strict=True)]
        method = replace(self._space.method("auto", _SAMPLE_CONTROL, self.rows, start, mean_deviance), constrained=None)
        ending = EarlyStopping(np.nan, ~self._space.in_null)
        self.source.run(solve_paths(self.oracle, [self.net], rough, method, ending, start, hint, window=3))
        for curve, at, found in zip(curves, chosen, rough, strict=True):
            points = np.array([stop.points.toarray()[0] for stop in found.stops])
            curve.guesses = np.array([np.interp(np.arange(len(curve.lambdas)), at, column) for column in points.T]).T
