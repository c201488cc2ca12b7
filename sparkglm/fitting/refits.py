"""Statistics of a fitted model that need its training rows again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from sparkglm.data.holdout import Holdout
from sparkglm.data.layout import WEIGHT
from sparkglm.data.plans import Plan, ask
from sparkglm.data.table import Table
from sparkglm.errors import DataError, ParamError, SparkGLMError, counted
from sparkglm.estimation.solve import solve
from sparkglm.fitting.penalized_hessian import penalized_inverse
from sparkglm.fitting.stages import Report, resolve_model, scanned
from sparkglm.inference.influence import LeaveOneOut
from sparkglm.inference.inverse_hessian import InverseHessian, stored_inverse
from sparkglm.inference.requirements import is_restricted, require_one_part, unscaled_covariance, why_no_influence
from sparkglm.inference.wald import chi_square_or_f
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem
from sparkglm.problem.settings import Settings
from sparkglm.selection.candidates import droppable, fit_candidates
from sparkglm.terms.design import Design


@contextmanager
def training_rows(fitted: Fitted, settings: Settings, table: Table, report: Report) -> Iterator[Problem]:
    """They are read as the fit read them, and must give its deviance."""
    unused = filter(None, (settings.holdout.column, *settings.columns.clusters))
    ignored = (*settings.columns.ignored, *(name for name in unused if name in table.types))
    columns = replace(settings.columns, ignored=ignored, clusters=())
    holdout = Holdout(validation=settings.holdout.validation)
    settings = replace(settings, columns=columns, holdout=holdout, checkpoint=None)
    with scanned([(settings, resolve_model(settings, table))], table, report) as (problem,):
        design, goodness = fitted.design, fitted.goodness
        found = f"has {counted(problem.training_count)} to use, where the fit had {goodness.count:,.0f}"
        # The fit did not count the frequencies of separated rows, so there the deviance alone decides.
        if goodness.separated or np.isclose(problem.training_count, goodness.count, rtol=1e-12):
            found = "has other columns"
            if design.variables.keys() <= problem.encoder.design.variables.keys():
                problem = problem.with_family_of(fitted).with_design(design)
                working = problem.encoder.basis.to_working(fitted.fitted_coefficients())
                deviance = problem.source.run(likelihood_of(problem.training).deviance_and_pearson(working))[0]
                if abs(deviance - goodness.deviance) <= _deviance_tolerance(fitted, problem):
                    yield problem
                    return
                found = f"gives a deviance of {deviance:.9g}, where the fit had {goodness.deviance:.9g}"
        raise DataError(f"This needs the rows that the model was fitted to, but the data {found}. Pass those rows.")


def _deviance_tolerance(fitted: Fitted, problem: Problem) -> float:
    """How far two sums of one deviance may differ. Labels that barely vary about their mean leave it few digits."""
    goodness, rounding = fitted.goodness, 0.0
    if fitted.family.starts_from_labels:
        mean = np.atleast_1d(fitted.mean_label)
        weights = (problem.profile.columns[column.key] for column in problem.encoder.layout.having(WEIGHT))
        weight = max((column.range.high for column in weights), default=1)
        with np.errstate(all="ignore"):
            rounding = np.nan_to_num(goodness.count * weight * (1e-15 * mean) ** 2 / fitted.family.variance(mean))[0]
    relative = 1e-7 * goodness.deviance + 1e-12 * np.nan_to_num(goodness.null_deviance)
    return float(relative + rounding + 2 * np.sqrt(rounding * goodness.deviance))


def drop_terms(fitted: Fitted, settings: Settings, table: Table, test: str, report: Report) -> pd.DataFrame:
    family = fitted.family
    if fitted.require_covariance().pinned is not None and settings.penalty.is_bounded:
        raise SparkGLMError("The likelihood-ratio test does not hold within bounds or constraints. Fit without them.")
    if family.response.size > 1:
        raise ParamError(f"The deviance gives no test for {family.title}. Use termTests().")
    require_one_part(family, "dropTerms", "Use termTests(), or anova() of two fits.")
    if test == "F" and not family.estimates_dispersion:
        raise ParamError(f'test="F" needs an estimated dispersion, which {family.title} does not have. Use "LRT".')
    design, terms = fitted.design, droppable(fitted.design.terms)
    designs = [replace(design, terms=tuple(other for other in design.terms if other != term)) for term in terms]
    if design.has_random:
        _require_marginal_likelihood(fitted, test)
    with training_rows(fitted, settings, table, report) as problem:
        compare = (
            _by_likelihood(problem, fitted, designs)
            if design.has_random
            else _by_deviance(problem, fitted, designs, test)
        )
        rows = problem.source.run(compare)
    names = pd.Index([term.name for term in terms], dtype=object)
    return pd.DataFrame(rows, names, ["df", "deviance", "aic", "statistic", "pValue"], dtype=float)


def _by_deviance(problem: Problem, fitted: Fitted, designs: list[Design], test: str) -> Plan[list[tuple[float, ...]]]:
    compared = yield from fit_candidates(problem, fitted, designs)
    return [
        (
            abs(move.added),
            move.other.deviance,
            fitted.goodness.aic + move.loss + 2 * move.added,
            *(move.f_test() if test == "F" else move.likelihood_ratio()),
        )
        for move in compared
    ]


def _require_marginal_likelihood(fitted: Fitted, test: str) -> None:
    if is_restricted(fitted):
        raise SparkGLMError("The model was fitted by REML, which cannot compare fixed terms. Use termTests().")
    if not fitted.family.has_likelihood:
        raise SparkGLMError(
            f"With random effects the test needs a likelihood, unlike {fitted.family.title}. Use termTests()."
        )
    if test == "F":
        raise ParamError('test="F" does not hold with random effects. Use "LRT".')


def _by_likelihood(problem: Problem, fitted: Fitted, designs: list[Design]) -> Plan[list[tuple[float, ...]]]:
    """Each model has variances of its own."""
    rows, goodness = list[tuple[float, ...]](), fitted.goodness
    for design in designs:
        other = (yield from solve(problem.with_design(design))).goodness
        df, loss = goodness.edf - other.edf, max(2 * (goodness.log_likelihood - other.log_likelihood), 0)
        rows.append((df, -2 * other.log_likelihood, other.aic, *chi_square_or_f(loss, df, None)))
    return rows


def _require_influence(fitted: Fitted, settings: Settings) -> None:
    penalty, reason = settings.penalty, why_no_influence(fitted)
    is_monotone = any(term.smooth and term.smooth.monotone for term in fitted.design.terms)
    for what, is_used in (
        ("linear constraints", bool(penalty.constraints)),
        ("the relaxed lasso", bool(penalty.gammas)),
        ("a monotone smooth beside a penalty", is_monotone and stored_inverse(fitted) is None),
    ):
        reason = f"Leverage and leave-one-out predictions do not allow for {what}." if is_used else reason
    if reason:
        raise SparkGLMError(f"{reason} To judge the predictions, cross-validate with nFolds.")


def inverse_hessian(fitted: Fitted, settings: Settings, table: Callable[[], Table], report: Report) -> InverseHessian:
    """`table` is opened only if the model stores none, and must then give the training rows."""
    _require_influence(fitted, settings)
    if inverse := stored_inverse(fitted):
        return inverse
    with training_rows(fitted, settings, table(), report) as problem:
        return problem.source.run(penalized_inverse(problem, fitted))


def loo_score(fitted: Fitted, settings: Settings, table: Table, report: Report) -> float:
    _require_influence(fitted, settings)
    if fitted.covariance is not None:
        unscaled_covariance(fitted, "The leave-one-out score")
    with training_rows(fitted, settings, table, report) as problem:
        inverse = stored_inverse(fitted) or problem.source.run(penalized_inverse(problem, fitted))
        encoder = replace(problem.training, basis=inverse.unscaled.basis)
        working = encoder.basis.to_working(fitted.fitted_coefficients())
        deviance, weight, lost = problem.source.run(ask(LeaveOneOut(encoder, working, inverse)))
    if lost:
        raise DataError(
            f"There is no leave-one-out prediction for {counted(lost)}: each alone decides a coefficient, or its mean "
            "would leave the link's range. Merge the levels that have one row, or cross-validate with nFolds."
        )
    return float(deviance / weight)
