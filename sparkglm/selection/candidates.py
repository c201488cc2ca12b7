"""The models that differ from a fitted one by a term, and how they compare with it, as in R's drop1 and add1."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkglm.arrays import Floats, Ints
from sparkglm.data.plans import Plan, in_batches
from sparkglm.estimation.effects import levels_encoder
from sparkglm.estimation.solve import solve
from sparkglm.inference.wald import chi_square_or_f
from sparkglm.linalg.cholesky import GRAM_BYTES, MAX_GRAM_WIDTH
from sparkglm.linalg.coefficient_layout import CoefficientLayout
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem
from sparkglm.solvers.interior_point import constraints_of
from sparkglm.solvers.objective import deviance_of
from sparkglm.solvers.subsets import fit_subset
from sparkglm.terms.design import Design
from sparkglm.terms.terms import Term, code_terms

# With less slack than this, a few rows dominate the Hessian, and it approximates no other model's.
_MIN_SLACK = 1e-2


def contains(outer: Term, inner: Term) -> bool:
    """Whether `inner` is marginal to `outer`, and so must be in any model that `outer` is in."""
    if inner.smooth is not None:
        return False
    if outer.smooth is not None:
        return inner.variables == (outer.smooth.by,)
    return set(inner.variables) < set(outer.variables)


def droppable(terms: Sequence[Term]) -> list[Term]:
    return [term for term in terms if not any(contains(other, term) for other in terms)]


def recoded(design: Design, terms: Iterable[Term]) -> Design:
    """The design that a formula of these terms would give."""
    terms = list(terms)
    factors = {name for name, variable in design.variables.items() if variable.kind == "factor"}
    products = [term.variables for term in terms if not term.smooth]
    linear = code_terms(products, factors, design.intercept, (), design.baseline_terms, design.drop_main)
    return replace(design, terms=(*linear, *(term for term in terms if term.smooth)))


def shared_coefficients(first: Design, second: Design, coef_layout: CoefficientLayout) -> tuple[Ints, Ints]:
    """The positions, in each, of the intercepts and of the terms that both code alike."""
    spans = dict(second.placed_terms)
    pairs = [(span, spans[term]) for term, span in first.placed_terms if term in spans]
    intercepts = np.arange(coef_layout.intercepts * first.intercept)
    ours, theirs = (
        np.concatenate(
            [intercepts, *(np.arange(coef_layout.size(p[k].start), coef_layout.size(p[k].stop)) for p in pairs)]
        )
        for k in (0, 1)
    )
    return ours, theirs


def _mapped(values: Floats, first: Design, second: Design, coef_layout: CoefficientLayout) -> Floats:
    """Coefficients of the first design, at their positions in the second; zero for the second's other terms."""
    ours, theirs = shared_coefficients(first, second, coef_layout)
    result = np.zeros(coef_layout.size(second.width))
    result[theirs] = values[ours]
    return result


@dataclass(frozen=True)
class Candidate:
    design: Design
    deviance: float
    edf: float
    #: On the original scale.
    coefficients: Floats | None = None


@dataclass(frozen=True)
class Comparison:
    """A candidate model against the fitted one."""

    fitted: Fitted
    other: Candidate

    @property
    def added(self) -> float:
        """The candidate's degrees of freedom less the fitted model's."""
        return self.other.edf - self.fitted.goodness.edf

    @property
    def loss(self) -> float:
        """How much larger its −2 log-likelihood is, at the fitted model's dispersion or, if Gaussian, at its own."""
        goodness = self.fitted.goodness
        with np.errstate(all="ignore"):
            family = self.fitted.family
            if family.name == "gaussian" and family.estimates_dispersion and goodness.residual_df > 0:
                return float(goodness.count * np.log(np.float64(self.other.deviance) / goodness.deviance))
            return float(np.float64(self.other.deviance - goodness.deviance) / goodness.dispersion)

    def likelihood_ratio(self) -> tuple[float, float]:
        return chi_square_or_f(max(-np.sign(self.added) * self.loss, 0), abs(self.added), None)

    def f_test(self) -> tuple[float, float]:
        """For a smaller candidate. As in R, the scale is the mean residual deviance."""
        goodness = self.fitted.goodness
        with np.errstate(all="ignore"):
            scale = np.float64(goodness.deviance) / goodness.residual_df
            value = max(self.other.deviance - goodness.deviance, 0) / scale
        return chi_square_or_f(value, -self.added, goodness.residual_df)


def with_fitted_smoothness(design: Design, fitted: Fitted) -> Design:
    """The smooths that the fit has keep its sp, so that a change of one term changes nothing else."""
    summaries, fixed = iter(fitted.smooths[:: fitted.family.coef_layout.copies]), {}
    for term in fitted.design.terms:
        if term.smooth:
            sp = tuple(value for _ in fitted.design.curve_labels(term) for value in next(summaries).sp)
            fixed[term] = replace(term, smooth=replace(term.smooth, sp=sp))
    return replace(design, terms=tuple(fixed.get(term, term) for term in design.terms))


def fit_candidates(
    problem: Problem, fitted: Fitted, designs: Sequence[Design], cost: Callable[[Comparison], float] | None = None
) -> Plan[list[Comparison]]:
    """Fit the designs in shared passes. With a `cost`, stop early on any that cannot have the least, or one below 0."""
    problem = replace(problem, settings=replace(problem.settings, solver="auto")).with_family_of(fitted)
    found = yield from _from_one_hessian(problem, fitted, designs, cost)

    def refit(design: Design) -> Plan[Candidate]:
        other = yield from solve(problem.with_design(with_fitted_smoothness(design, fitted)))
        return Candidate(design, other.goodness.deviance, other.goodness.edf)

    to_refit = [design for design, candidate in zip(designs, found, strict=True) if candidate is None]
    width = fitted.family.coef_layout.size(max((design.width for design in to_refit), default=1))
    each = 8 * width * (width - (fitted.design.cells(fitted.absorbed) if fitted.absorbed else 0))
    each = levels_encoder(problem).gram_bytes if fitted.design.effects else each
    refitted = iter((yield from in_batches(list(map(refit, to_refit)), GRAM_BYTES // max(4 * each, 1))))
    return [Comparison(fitted, candidate or next(refitted)) for candidate in found]


def _from_one_hessian(
    problem: Problem, fitted: Fitted, designs: Sequence[Design], cost: Callable[[Comparison], float] | None
) -> Plan[list[Candidate | None]]:
    """Fit each design by BFGS from the Hessian of the union of their terms. None for those that need a full refit."""
    every = dict.fromkeys(term for design in (fitted.design, *designs) for term in design.terms)
    scope = replace(fitted.design, terms=tuple(every), variables=problem.encoder.design.variables)
    coef_layout = fitted.family.coef_layout
    encoder = problem.training.with_design(scope).ungrouped()
    has_levels = fitted.absorbed or fitted.design.effects
    if not designs or has_levels or encoder.width > MAX_GRAM_WIDTH or any(term.smooth for term in every):
        return [None] * len(designs)
    start = encoder.basis.to_working(_mapped(fitted.fitted_coefficients(), fitted.design, scope, coef_layout))
    base = yield from deviance_of(encoder)(start, [], True)
    constraints = constraints_of(encoder, problem.center, start)
    if constraints and constraints.is_near(base, _MIN_SLACK):
        return [None] * len(designs)
    least_cost = 0.0

    def fit_candidate(design: Design) -> Plan[Candidate | None]:
        def should_stop(rank: int, upper_bound: float, lower_bound: float) -> bool:
            nonlocal least_cost
            if cost is None:
                return False
            at_most, at_least = (
                cost(Comparison(fitted, Candidate(design, d, rank))) for d in (upper_bound, lower_bound)
            )
            least_cost = min(least_cost, at_most)
            return at_least > least_cost

        free = _mapped(np.ones(coef_layout.size(design.width)), design, scope, coef_layout) != 0
        subset = yield from fit_subset(encoder, base, free, 1e-9 * fitted.goodness.dispersion, should_stop)
        if subset is None:
            return None
        coefficients = _mapped(encoder.basis.to_user(subset.coefficients), scope, design, coef_layout)
        return Candidate(design, subset.deviance, subset.rank, coefficients)

    # Each holds a Cholesky factor on the driver.
    return (yield from in_batches(list(map(fit_candidate, designs)), GRAM_BYTES // (encoder.gram_bytes + 1)))
