"""A logistic GAM. Each contender chooses its own smoothing, so read the deviance together with the edf."""

from typing import Any

import numpy as np

from benchmarks.in_r import in_r
from benchmarks.on_h2o import UNPENALISED, on_h2o, train
from benchmarks.on_spark import ours_by_both_routes
from benchmarks.tables import Table, bernoulli, names, numbered
from benchmarks.work import Work

FORMULA = "y ~ " + " + ".join(f's({name}, k=10, bs="cr")' for name in names(4))


def draw(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    x = rng.random((4, n))
    curves = np.sin(6 * x[0]), np.exp(2 * x[1]) / 3 - 1, (2 * x[2] - 1) ** 2 * np.cos(9 * x[2])
    return {**numbered(x), "y": bernoulli(rng, np.sum(curves, axis=0) - 0.5)}


def h2o_gam(frame: Any) -> Any:
    from h2o.estimators import H2OGeneralizedAdditiveEstimator

    smooths = {"gam_columns": names(4), "bs": [0] * 4, "num_knots": [10] * 4}
    return train(H2OGeneralizedAdditiveEstimator(family="binomial", **smooths, **UNPENALISED), frame, x=[])


CONTENDERS = [
    *ours_by_both_routes(
        lambda m: {"details": {"edf": m.summary.edf}}, "GAM", formula=FORMULA, family="binomial", smoothing="reml"
    ),
    in_r(
        "mgcv",
        ["mgcv"],
        fit=f'bam({FORMULA}, family = binomial, data = d, method = "fREML", discrete = TRUE, nthreads = 2)',
        describe="list(reached = deviance(fit), details = list(edf = sum(fit$edf)))",
        note="; bam on two threads, with its deviance on the discretised columns",
        # Its own two threads would compete with those of the BLAS.
        blas_threads=1,
    ),
    on_h2o(
        h2o_gam,
        lambda model: {"reached": model.residual_deviance()},
        "import_file to p-values; it does not choose its smoothing, which stays at the default",
    ),
]
WORKS = [Work("gam", "logistic, 4 cubic smooths of 10 knots, REML", Table("gam", 4_000_000, draw), CONTENDERS)]
