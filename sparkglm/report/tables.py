"""A fitted model's paths, folds, levels, steps, iterations and baseline hazard, as pandas tables."""

from __future__ import annotations

from dataclasses import asdict, astuple

import numpy as np
import pandas as pd

from sparkglm.data.layout import STRATUM
from sparkglm.errors import SparkGLMError
from sparkglm.model.fitted import Fitted
from sparkglm.model.path import FoldFits, Path


def level_table(fitted: Fitted) -> pd.DataFrame:
    if fitted.absorbed is None or fitted.level_counts is None:
        raise SparkGLMError("The model has no absorbed factor. Fit it with absorb set to the factor's name.")
    variable = fitted.design.variables[fitted.absorbed]
    count, weight, labels = fitted.level_counts
    columns = {"count": count, "weight": weight, "meanLabel": labels / weight}
    return pd.DataFrame(columns, pd.Index(variable.levels, name=variable.name))


def baseline_table(fitted: Fitted, centered: bool) -> pd.DataFrame:
    baseline = fitted.require_baseline()
    at = fitted.means[1:] @ fitted.coefficients if centered else 0.0
    hazard = baseline.hazard * np.exp(at - baseline.center)
    names = [column.name for column in fitted.inputs if column.role == STRATUM]
    codes = np.unravel_index(baseline.stratum, [len(levels) for levels in baseline.strata]) if names else ()
    strata = {n: [levels[c] for c in own] for n, levels, own in zip(names, baseline.strata, codes, strict=True)}
    curves = pd.DataFrame({"time": baseline.time, "cumulativeHazard": hazard, "survival": np.exp(-hazard)})
    return pd.concat([pd.DataFrame(strata), curves], axis=1)


def step_table(fitted: Fitted) -> pd.DataFrame:
    if not fitted.steps:
        raise SparkGLMError('The model has no steps. Fit it with selection="backward", "forward" or "both".')
    columns = ["action", "term", "df", "statistic", "pValue", "deviance", "residualDf", "aic", "bic"]
    return pd.DataFrame(map(astuple, fitted.steps), columns=columns).rename_axis("step")


def path_table(path: Path, null_deviance: float) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        explained = 1 - path.deviance / null_deviance
    columns = {
        "lambda": path.lambdas,
        "alpha": path.alphas,
        "nonzero": path.nonzero,
        "devianceExplained": explained,
        "converged": path.converged,
        "cvMean": path.cv_mean,
        "cvStdError": path.cv_error,
        "validationMean": path.validation,
    }
    return pd.DataFrame({name: values for name, values in columns.items() if values is not None})


def fold_table(fits: FoldFits) -> pd.DataFrame:
    columns = {"rows": fits.rows, "weight": fits.weights, "trainingMeanDeviance": fits.training}
    return pd.DataFrame({"fold": list(fits.folds), **columns, "meanDeviance": fits.held_out})


def history_table(fitted: Fitted) -> pd.DataFrame:
    rows = [asdict(iteration) for iteration in fitted.run.history]
    return pd.DataFrame(rows, columns=["deviance", "step", "length"]).rename_axis("iteration").reset_index()
