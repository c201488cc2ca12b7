"""What tests and diagnostics need of a fitted model, with the errors for one that lacks it."""

import numpy as np

from sparkglm.errors import DataError, ParamError, SparkGLMError, listed
from sparkglm.model.covariance import Covariance
from sparkglm.model.fitted import Fitted


def require_one_mean(fitted: Fitted, what: str) -> None:
    if not fitted.family.starts_from_labels:
        raise ParamError(f"{what} are defined for one response and one mean, not for {fitted.family.title}.")


def on_bounds(fitted: Fitted) -> list[str]:
    pinned = fitted.require_covariance().pinned
    return [] if pinned is None else [fitted.names[j] for j in np.flatnonzero(pinned & ~fitted.aliased)]


def require_no_active_bounds(fitted: Fitted, subject: str) -> None:
    if names := on_bounds(fitted):
        raise SparkGLMError(
            f"{subject} has {listed(names, 5)} on a bound, where the test does not hold. Fit without the bounds."
        )


def unscaled_covariance(fitted: Fitted, what: str) -> Covariance:
    """The model's own covariance, for a dispersion of 1."""
    covariance, dispersion = fitted.require_covariance().model_based, fitted.goodness.dispersion
    if not dispersion > 0:
        raise DataError(
            f"{what} needs the covariance of the coefficients, but the model fits every row exactly, so its "
            f"dispersion is {dispersion:g}. Drop terms, or check that none of them is made from the label."
        )
    return covariance.scaled(1 / dispersion)
