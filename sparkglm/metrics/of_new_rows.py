"""How well a fitted model does on new rows."""

import math
from dataclasses import replace

from sparkglm.data.plans import ask, together
from sparkglm.data.table import Table
from sparkglm.errors import DataError
from sparkglm.inference.goodness_of_fit import goodness_of_fit, null_deviance
from sparkglm.likelihood.encoding import ALL_UNSEEN
from sparkglm.likelihood.likelihood import likelihood_of
from sparkglm.likelihood.totals import Total
from sparkglm.metrics.kernels import TRAINING
from sparkglm.metrics.of_fit import score, sum_metrics
from sparkglm.model.fitted import Fitted
from sparkglm.model.goodness import GoodnessOfFit
from sparkglm.model.scores import Scores
from sparkglm.problem.rescan import rescan


def evaluate(
    fitted: Fitted, table: Table, handle_missing: str, handle_unseen: str, threshold: float = 0.5
) -> tuple[GoodnessOfFit, Scores]:
    with rescan(fitted, fitted.encoder(handle_unseen), table, handle_missing, driver_rows=0) as rows:
        source, encoder, profile = rows.source, rows.encoder, rows.profile
        working = encoder.basis.to_working(fitted.coefficients)
        totals, (deviance, pearson), null, found = source.run(
            together(
                ask(Total(encoder)),
                likelihood_of(encoder).deviance_and_pearson(working),
                null_deviance(encoder, encoder.mean_label(profile), source.rows),
                sum_metrics(encoder, working[None], threshold),
            )
        )
        if not totals.count:
            raise DataError(ALL_UNSEEN)
        trained = fitted.goodness
        plan = goodness_of_fit(
            encoder, working, profile, totals, (deviance, null, pearson), trained.rank, trained.edf, is_training=False
        )
        skipped = profile.skipped + profile.kept - totals.rows - rows.separated
        goodness = replace(source.run(plan), skipped=skipped, separated=rows.separated)
        if fitted.design.has_random:
            # This likelihood is given the effects, and no count of parameters goes with it.
            goodness = replace(goodness, parameters=math.nan)
        return goodness, score(found, TRAINING, encoder, goodness, threshold)
