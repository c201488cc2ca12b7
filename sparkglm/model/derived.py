"""Models made from a fitted one, with no data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats
from sparkglm.errors import ParamError, listed, suggest
from sparkglm.model.fitted import Fitted


def at_lambda(fitted: Fitted, lam: float, alpha: float, gamma: float) -> Fitted | None:
    """The model at a λ of the path, or interpolated between two as in glmnet. None if λ lies off the path."""
    assert fitted.shrinkage is not None
    path, family = fitted.shrinkage.path, fitted.family
    if (shares := path.blend(lam, alpha, alpha > 0, gamma)) is None:
        return None
    if (lam, alpha, gamma) == (fitted.shrinkage.strength, fitted.shrinkage.alpha, fitted.shrinkage.gamma):
        return fitted
    shrinkage = replace(fitted.shrinkage, strength=lam, alpha=alpha, gamma=gamma)
    coefficients = coefficients_at(replace(fitted, shrinkage=shrinkage), [lam])[0]
    # A model between two of the path's has a deviance of its own, which only the rows could give.
    deviance, validation = shrinkage.score(path.deviance), shrinkage.score(path.validation)
    linear, (smooth_rank, smooth_edf) = _linear_rank(fitted, coefficients), _smooth_sizes(fitted)
    rank, edf = linear + smooth_rank, linear + smooth_edf
    with np.errstate(all="ignore"):
        log_likelihood = family.log_likelihood(np.float64(deviance), path.likelihood_sums)
    # Only for least squares is Pearson's statistic the deviance.
    pearson, count = deviance if family.quadratic else np.nan, fitted.goodness.count * family.response.size
    goodness = replace(
        fitted.goodness,
        rank=rank,
        edf=edf,
        parameters=edf + family.likelihood_parameters,
        deviance=deviance,
        dispersion=family.dispersion(pearson, count - edf),
        log_likelihood=log_likelihood if log_likelihood is not None and family.has_likelihood else np.nan,
    )
    is_fitted = not np.isnan(deviance)
    # Any γ below 1 rests on the refit, as the path's least γ does.
    entries = list(shares if gamma == 1 else path.blend(lam, alpha, alpha > 0, 0.0) or ())
    return replace(
        fitted,
        coefficients=coefficients,
        goodness=goodness,
        run=replace(fitted.run, converged=bool(path.converged[entries].all()), history=()),
        shrinkage=replace(shrinkage, reason="on the path" if is_fitted else "interpolated on the path"),
        fold_fits=None,
        smooths=(),
        baseline=None,
        metrics={},
        validation=validation if is_fitted and path.validation is not None else None,
    )


def _linear_rank(fitted: Fitted, coefficients: Floats) -> int:
    return int(np.count_nonzero(coefficients[fitted.intercepts : fitted.linear])) + fitted.intercepts


def _smooth_sizes(fitted: Fitted) -> tuple[int, float]:
    """The rank and the edf of the smooths together. A model from `at_lambda` has them only within its totals."""
    if fitted.smooths or fitted.linear == len(fitted.coefficients):
        return sum(smooth.most_edf for smooth in fitted.smooths), sum(smooth.edf for smooth in fitted.smooths)
    linear = _linear_rank(fitted, fitted.coefficients)
    return fitted.goodness.rank - linear, fitted.goodness.edf - linear


def coefficients_at(fitted: Fitted, lambdas: Sequence[float]) -> Floats:
    """(lambdas, coefficients), at the model's α and γ."""
    if (shrinkage := fitted.shrinkage) is None:
        raise ParamError("predictionLambdas needs a path. Fit with lambdaSearch=True or lambdas, or leave it out.")
    path, alpha, gamma = shrinkage.path, shrinkage.alpha, shrinkage.gamma
    rows, found = path.rows(len(fitted.coefficients), gamma), []
    for lam in lambdas:
        if (shares := path.blend(lam, alpha, alpha > 0, gamma)) is None:
            span = path.lambdas[path.along(alpha, gamma)]
            raise ParamError(
                f"predictionLambdas has {lam:g}, outside the path, which runs from {span[0]:g} to {span[-1]:g}. "
                "Leave it out, or fit a path that reaches it."
            )
        found.append(np.array(list(shares.values())) @ rows[list(shares)].toarray())
    return np.array(found)


def with_coefficients(fitted: Fitted, values: Mapping[str, float]) -> Fitted:
    """The named coefficients changed, and the others kept."""
    if not values:
        return fitted
    position = {name: j for j, name in enumerate(fitted.names)}
    coefficients, aliased = fitted.coefficients.copy(), fitted.aliased.copy()
    for name, value in values.items():
        if name not in position:
            raise ParamError(f'The model has no coefficient "{name}". {suggest(name, position)}')
        coefficients[position[name]], aliased[position[name]] = value, False
    if fitted.family.coef_layout.thresholds and (np.diff(coefficients[: fitted.intercepts]) <= 0).any():
        raise ParamError(
            f"The thresholds must increase, but would be {listed(coefficients[: fitted.intercepts].tolist())}."
        )
    changed = replace(fitted, coefficients=coefficients, aliased=aliased, edited=True, prior_shift=0.0, metrics={})
    return replace(changed, covariance=None, shrinkage=None, fold_fits=None, validation=None, smooths=(), baseline=None)


def with_prior(fitted: Fitted, prior: float, sampled: float) -> Fitted:
    """Every intercept moved from the events' share among the training rows to their share in the population."""
    move = np.zeros(len(fitted.coefficients))
    move[0] = np.log(prior / (1 - prior)) - np.log(sampled / (1 - sampled))
    shrinkage, fold_fits = fitted.shrinkage, fitted.fold_fits
    if shrinkage is not None:
        path = shrinkage.path
        rows = path.stored_rows(len(move)) + sparse.vstack([sparse.csr_matrix(move)] * (len(path.starts) - 1))
        shrinkage = replace(shrinkage, path=replace(path, values=rows.data, indices=rows.indices, starts=rows.indptr))
    if fold_fits is not None:
        fold_fits = replace(fold_fits, coefficients=fold_fits.coefficients + move)
    note = (
        f"The intercept was moved by {move[0]:.6g}, from {sampled:.4g} events in the rows to prior={prior:g}. "
        "The deviance and the metrics are those of the fit before the move."
    )
    run = replace(fitted.run, notes=(*fitted.run.notes, note))
    moved = replace(fitted, coefficients=fitted.coefficients + move, prior_shift=float(move[0]))
    return replace(moved, shrinkage=shrinkage, fold_fits=fold_fits, run=run)
