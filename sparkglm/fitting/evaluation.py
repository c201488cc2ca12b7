"""How well a fitted model does on new rows."""

from dataclasses import replace

from sparkglm.errors import DataError
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.goodness import judge, null_deviance
from sparkglm.fitting.labels import mean_label
from sparkglm.fitting.metrics import score, tally
from sparkglm.fitting.rescan import rescan
from sparkglm.fitting.table import Table
from sparkglm.inference.scores import Scores
from sparkglm.inference.statistics import Goodness
from sparkglm.passes.kernels import Total
from sparkglm.passes.likelihood import likelihood_of
from sparkglm.passes.measuring import TRAINING
from sparkglm.passes.source import ask, together


def evaluate(
    fitted: Fitted, table: Table, handle_missing: str, handle_unseen: str, threshold: float = 0.5
) -> tuple[Goodness, Scores]:
    with rescan(fitted, fitted.encoder(handle_unseen), table, handle_missing, driver_rows=0) as rows:
        source, encoder, profile = rows.source, rows.encoder, rows.profile
        working = encoder.basis.to_working(fitted.coefficients)
        totals, (deviance, pearson), null, found = source.run(
            together(
                ask(Total(encoder)),
                likelihood_of(encoder).deviate(working),
                null_deviance(encoder, mean_label(profile, encoder), source.rows),
                tally(encoder, working[None], threshold),
            )
        )
        if not totals.count:
            raise DataError('Every row has a level that training did not see. Set handleUnseen to "zero" or "mode".')
        trained = fitted.goodness
        plan = judge(
            encoder, working, profile, totals, (deviance, null, pearson), trained.rank, trained.edf, is_training=False
        )
        goodness = replace(source.run(plan), skipped=profile.skipped + profile.kept - totals.rows)
        return goodness, score(found, TRAINING, encoder, goodness, threshold)
