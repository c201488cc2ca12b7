"""Standard errors and the likelihood for several responses, whose errors have a covariance matrix of their own."""

from dataclasses import dataclass, replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask
from sparkglm.likelihood.encoding import Batch, Encoder, Kernel
from sparkglm.model.fitted import Fitted


@dataclass(frozen=True)
class _ResidualProducts(Kernel):
    coefficients: Floats

    def __call__(self, batch: Batch) -> tuple[Floats, float]:
        observed = batch.observed
        errors = observed.y - batch.predictor(self.coefficients[None])[0]
        return (errors * batch.weight) @ errors.T, float(observed.frequency @ np.log(observed.prior))


def with_error_covariance(fitted: Fitted, encoder: Encoder) -> Plan[Fitted]:
    """As R's lm with a matrix response: the covariance is (XᵀWX)⁻¹ ⊗ Σ."""
    cross, log_weights = yield from ask(_ResidualProducts(encoder, encoder.basis.to_working(fitted.coefficients)))
    goodness, count = fitted.goodness, len(cross)
    with np.errstate(all="ignore"):
        log_determinant = np.linalg.slogdet(2 * np.pi * cross / goodness.count)[1]
        errors = cross / (goodness.residual_df if goodness.residual_df > 0 else np.nan)
        relative = errors / goodness.dispersion
    log_likelihood = float(count * log_weights - goodness.count * (log_determinant + count)) / 2
    goodness = replace(goodness, log_likelihood=log_likelihood, parameters=goodness.edf + count * (count + 1) / 2)
    covariance = fitted.covariance
    if covariance is not None and covariance.sandwich is not None:
        return replace(fitted, goodness=goodness)
    if covariance is not None and covariance.pinned is None:
        covariance = replace(covariance, matrix=np.kron(covariance.matrix[::count, ::count], relative))
    elif covariance is not None:
        # Bounds bind differently for each response, so only the blocks within one response are known.
        deviations = np.tile(np.sqrt(np.diag(relative)), len(covariance.matrix) // count)
        covariance = replace(covariance, matrix=covariance.matrix * np.outer(deviations, deviations))
    # The smooths' tests assumed one dispersion for all responses, so they become NaN. The bands are rescaled.
    smooths = tuple(
        replace(s, covariance=s.covariance * relative[i % count, i % count], statistic=np.nan, p_value=np.nan)
        for i, s in enumerate(fitted.smooths)
    )
    return replace(fitted, goodness=goodness, covariance=covariance, smooths=smooths)
