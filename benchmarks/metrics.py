"""The CPU time that the metrics of a fit take, with no Spark: `python -m benchmarks.metrics`."""

import time

import numpy as np
import pyarrow as pa

from sparkglm import GLM
from sparkglm.data.arrow_table import ArrowTable
from sparkglm.metrics.of_fit import sum_metrics
from sparkglm.problem.rescan import rescan

ROWS, COLUMNS, BLOCK_ROWS, REPEATS = 1_000_000, 10, 100_000, 5
MODELS = {"gaussian": "y ~", "binomial": "event ~", "poisson": "claims ~ offset(log(e)) +", "cox": "Surv(t, event) ~"}


def main() -> None:
    random = np.random.default_rng(0)
    predictors = {f"x{j}": random.normal(size=ROWS) for j in range(COLUMNS)}
    eta, exposure = 0.25 * np.sum(list(predictors.values()), axis=0), random.uniform(0.1, 2, ROWS)
    labels = {
        "y": eta + random.normal(size=ROWS),
        "event": 1 * (eta + random.logistic(size=ROWS) > 0),
        "claims": random.poisson(0.1 * exposure * np.exp(eta)),
        "t": random.exponential(np.exp(-eta)),
    }
    table = ArrowTable(pa.table({**predictors, **labels, "e": exposure}), BLOCK_ROWS)
    for family, left in MODELS.items():
        model = GLM(formula=f"{left} {' + '.join(predictors)}", family=family, progress=False).fit(table)
        fitted, seconds = model._fitted, []
        with rescan(fitted, fitted.encoder(), table, "skip", ROWS) as rows:
            for _ in range(REPEATS):
                start = time.thread_time()
                rows.source.run(
                    sum_metrics(rows.encoder, rows.encoder.basis.to_working(fitted.coefficients)[None], 0.5)
                )
                seconds.append(time.thread_time() - start)
        bound = model.summary.metricErrorBounds()["training"].max()
        print(f"| `{family}` | {1e6 * np.median(seconds) / ROWS:.2f} | {bound:.0e} |")


if __name__ == "__main__":
    main()
