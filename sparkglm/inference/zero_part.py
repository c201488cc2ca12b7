"""What a two-part fit adds: standard errors from the observed information, and a check that its zero part exists."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask, together
from sparkglm.likelihood.encoding import Batch, Encoder, Kernel
from sparkglm.likelihood.kernels import Differentiate, DifferentiateAuxiliary
from sparkglm.model.fitted import Fitted

# A smaller share of the zeros is none.
_NO_EXTRA_ZEROS = 1e-4


@dataclass(frozen=True)
class CountZeros(Kernel):
    """The weight of the extra zeros that the model expects, and of all the zeros."""

    coefficients: Floats

    def __call__(self, batch: Batch) -> Floats:
        eta = batch.predictor(self.coefficients[None])[0]
        return np.array([special.expit(eta[1]), batch.observed.y == 0]) @ batch.weight


def has_no_extra_zeros(fitted: Fitted, encoder: Encoder) -> Plan[bool]:
    if fitted.family.zeros != "inflated":
        return False
    extra, zeros = yield from ask(CountZeros(encoder, encoder.basis.to_working(fitted.coefficients)))
    return bool(extra < _NO_EXTRA_ZEROS * zeros)


def with_observed_information(fitted: Fitted, encoder: Encoder) -> Plan[Fitted | None]:
    """None if that is not positive definite.

    The fit's covariance V inverts the expected information, with any smooths' penalties, on the coefficients that are
    free. Adding D to that information gives (I + V D)⁻¹ V. An auxiliary parameter enters by its Schur complement.
    """
    if (covariance := fitted.covariance) is None:
        return fitted
    family, errors, basis = fitted.family, dict(fitted.auxiliary_errors), covariance.basis
    # At its limit a parameter counts as known.
    names = tuple(own.name for own in family.auxiliaries(True) if own.is_inside(getattr(family, own.name)))
    encoder, point = replace(encoder, basis=basis), basis.to_working(fitted.coefficients)
    kernels = Differentiate(encoder, point[None], True), *(DifferentiateAuxiliary(encoder, point, n) for n in names)
    at, *of_auxiliaries = yield from together(*map(ask, kernels))
    rows = [own.hessian_row for own in of_auxiliaries]
    excess = at.hessian - at.information - sum(np.outer(row[:-1], row[:-1]) / row[-1] for row in rows)
    ratio = np.eye(len(excess)) + covariance.matrix @ excess
    if not (np.isfinite(ratio).all() and all(row[-1] > 0 for row in rows) and np.linalg.eigvals(ratio).real.min() > 0):
        return None
    matrix = np.linalg.solve(ratio, covariance.matrix)
    for name, row in zip(names, rows, strict=True):
        slopes = row[:-1] / row[-1]
        errors[name] = float(getattr(family, name) * np.sqrt(1 / row[-1] + slopes @ matrix @ slopes))
    return replace(fitted, covariance=replace(covariance, matrix=(matrix + matrix.T) / 2), auxiliary_errors=errors)
