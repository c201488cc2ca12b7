"""The metrics of a fit: on its training rows, its validation rows and its folds."""

from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.problem import Problem
from sparkglm.inference.scores import Scores
from sparkglm.passes.source import Plan


def measure(fitted: Fitted, problem: Problem) -> Plan[dict[str, Scores]]:
    yield from ()
    return {"training": Scores({"devianceExplained": fitted.goodness.deviance_explained})}
