"""What tests and diagnostics need of a fitted model, with the errors for one that lacks it."""

import numpy as np

from sparkglm.errors import DataError, ParamError, SparkGLMError, listed
from sparkglm.families.base import Family
from sparkglm.model.covariance import Covariance
from sparkglm.model.fitted import Fitted
from sparkglm.solvers.variances import uses_reml

# Each row has a matrix among its linear predictors: 80 MB for one of Spark's batches.
MAX_PREDICTORS = 32


def is_restricted(fitted: Fitted) -> bool:
    """Whether the model has random effects, and its likelihood is REML's."""
    return fitted.design.has_random and uses_reml(fitted.design, fitted.family)


def require_one_part(family: Family, subject: str, remedy: str) -> None:
    """Refuse a zero-inflated or hurdle family."""
    if family.zeros:
        raise ParamError(f"{subject} is not available for {family.title}. {remedy}")


def why_effects_lack(fitted: Fitted, subject: str) -> str:
    """For figures that would take the effects as known."""
    absorbed = fitted.design.has_absorbed
    remedy = 'Make the factors terms; absorb="f" keeps one large factor among them.'
    remedy = remedy if absorbed else 'In a GAM, s(g, bs="re") has it.'
    kind = "absorbed" if absorbed else "random"
    return f"{subject} would need the covariance of the {kind} effects, which the model does not keep. {remedy}"


def coefficient_positions(fitted: Fitted) -> dict[str, int]:
    """By name, those that the tables show."""
    return {fitted.names[j]: j for j in sorted(fitted.shown_order.tolist())}


def why_no_influence(fitted: Fitted) -> str | None:
    """Why the model has no leverage or leave-one-out predictions; None if it has."""
    family, subject = fitted.family, "Leverage and leave-one-out predictions"
    if family.response.has_times:
        return f"{subject} are for a likelihood that is a sum over rows, not for {family.title}."
    if family.zeros:
        return f"{subject} are not available for {family.title}."
    if fitted.design.effects:
        return why_effects_lack(fitted, subject)
    if fitted.edited:
        return f"{subject} describe a fit, but the model's coefficients were set by hand."
    if fitted.run.solver == "gradient_descent_sqerr":
        return f"{subject} need a likelihood, which the squared-error loss is not."
    if (count := family.coef_layout.intercepts) > MAX_PREDICTORS:
        return f"{subject} take at most {MAX_PREDICTORS} linear predictors, and the model has {count}."
    if fitted.shrinkage is not None and np.isnan(fitted.goodness.deviance):
        return f"{subject} describe a fit, but the model is interpolated on its path. Fit it with at(lam, data=df)."
    if fitted.shrinkage is not None and fitted.design.linear_width < fitted.design.width and not fitted.smooths:
        return f"{subject} need the smooths' sp, which only the chosen lambda keeps. Fit it with at(lam, data=df)."
    return None


def on_bounds(fitted: Fitted) -> list[str]:
    pinned = fitted.require_covariance().pinned
    return [] if pinned is None else [fitted.names[j] for j in np.flatnonzero(pinned & ~fitted.aliased)]


def has_active_constraints(fitted: Fitted) -> bool:
    """Whether linear constraints tie coefficients together, so that fewer are free than have an error."""
    pinned = fitted.require_covariance().pinned
    return pinned is not None and not fitted.smooths and fitted.goodness.rank < (~pinned & ~fitted.aliased).sum()


def require_no_active_constraints(fitted: Fitted, subject: str) -> None:
    if has_active_constraints(fitted):
        raise SparkGLMError(
            f"{subject} has active linearConstraints, under which this figure does not hold. Fit without them, or "
            "write an equality into the formula, as I(x + z) for two equal coefficients."
        )


def require_no_active_bounds(fitted: Fitted, subject: str) -> None:
    if names := on_bounds(fitted):
        raise SparkGLMError(
            f"{subject} has {listed(names, 5)} on a bound, where the test does not hold. Fit without the bounds."
        )
    require_no_active_constraints(fitted, subject)


def unscaled_covariance(fitted: Fitted, what: str) -> Covariance:
    """The model's own covariance, for a dispersion of 1."""
    covariance, dispersion = fitted.require_covariance().model_based, fitted.goodness.dispersion
    if not dispersion > 0:
        raise DataError(
            f"{what} needs the covariance of the coefficients, but the model fits every row exactly, so its "
            f"dispersion is {dispersion:g}. Drop terms, or check that none of them is made from the label."
        )
    return covariance.scaled(1 / dispersion)
