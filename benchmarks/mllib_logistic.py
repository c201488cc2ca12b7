"""MLlib's LogisticRegression as a contender."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.on_spark import on_spark, warm_up_mllib
from benchmarks.work import Contender


def mllib_logistic(prepare: Callable[[Any], Any], params: Callable[[Any], dict]) -> Contender:
    """Its estimates are `coefficients`: a row for each class (one for two classes), with the intercept first."""

    def fit(df: Any) -> Any:
        from pyspark.ml.classification import LogisticRegression

        # It persists its own blocks. The default of 100 iterations could stop it short of its tolerance.
        model = LogisticRegression(labelCol="y", maxIter=1000, **params(df)).fit(prepare(df))
        return model, np.column_stack([model.interceptVector.toArray(), model.coefficientMatrix.toArray()])

    def describe(result: Any) -> dict:
        model, coefficients = result
        return {
            "passes": model.summary.totalIterations,
            "details": {"nonzero": int(np.count_nonzero(coefficients[:, 1:]))},
            "estimates": {"coefficients": coefficients.tolist()},
        }

    timed = "LogisticRegression, Parquet to coefficients; passes are its iterations, each one pass or more"
    return on_spark("mllib", fit, describe, timed, warm_up_mllib)
