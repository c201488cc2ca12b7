"""Comparing fitted models."""

import pandas as pd

from sparkglm.errors import ParamError
from sparkglm.inference.anova import analysis_of_deviance
from sparkglm.ml.converters import checked, choice, optional
from sparkglm.ml.model import GLMModel
from sparkglm.ml.segmented import SegmentedModel


def anova(*models: GLMModel, test: str | None = None) -> pd.DataFrame:
    """Compare two or more nested `models` that were fitted to the same rows, as R's `anova` does.

    `test` is `"LRT"` or `"F"`; by default F where the dispersion is estimated.

    The table has a row for each model: `residualDf` and `residualDeviance`; their change from the model before, as `df`
    and `deviance`; and the `statistic` and `pValue` of that change.

    If any model has random effects, the test is of the likelihoods: the deviance is −2 times the log-likelihood, and
    the degrees of freedom count the variances. Fits by REML must have the same fixed terms.
    """
    test = checked("test", optional(choice("LRT", "F")), test)
    if len(models) < 2:
        raise ParamError("anova compares two or more models. For the terms of one, use dropTerms(df) or termTests().")
    for model in models:
        if isinstance(model, SegmentedModel):
            raise ParamError("anova compares single models. Take one from each SegmentedModel with segment(...).")
        if not isinstance(model, GLMModel):
            raise ParamError(f"anova takes fitted models, but got a {type(model).__name__}. Pass what fit returned.")
    return analysis_of_deviance([model._fitted for model in models], test)
