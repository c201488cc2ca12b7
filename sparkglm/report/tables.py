"""A fitted model's folds, selection steps, iterations and baseline hazard, as pandas tables."""

from __future__ import annotations

from dataclasses import astuple, fields

import numpy as np
import pandas as pd

from sparkglm.data.layout import STRATUM
from sparkglm.errors import SparkGLMError
from sparkglm.model.fitted import Fitted
from sparkglm.model.path import FoldFits
from sparkglm.solvers.control import Iteration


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


def fold_table(fits: FoldFits) -> pd.DataFrame:
    columns = {"rows": fits.rows, "weight": fits.weights, "trainingMeanDeviance": fits.training}
    return pd.DataFrame({"fold": list(fits.folds), **columns, "meanDeviance": fits.held_out})


def history_table(fitted: Fitted) -> pd.DataFrame:
    goodness, names = fitted.goodness, [field.name for field in fields(Iteration)]
    steps = pd.DataFrame(map(astuple, fitted.run.history), columns=names, dtype=float)
    # At a given dispersion the log-likelihood is linear in the deviance. Cox's is known only once the fit has ended.
    from_last = goodness.log_likelihood - (steps["deviance"] - goodness.deviance) / (2 * goodness.dispersion)
    is_known = np.array([iteration.log_likelihood is not None for iteration in fitted.run.history], bool)
    table = steps[["deviance", "step", "length"]].assign(
        time=pd.to_datetime(steps["time"], unit="s", utc=True),
        duration=steps["time"] - (fitted.run.started or np.nan),
        objective=steps["objective"],
        logLikelihood=steps["log_likelihood"].where(is_known | steps["time"].isna(), from_last),
    )
    if fitted.design.has_random:
        # The steps know the likelihood given the effects, and the model's is over them.
        table["logLikelihood"] = np.nan
    return table.rename_axis("iteration").reset_index()
