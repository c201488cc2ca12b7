"""What solvers may ask of a likelihood, with the answers for one that is a sum over rows."""

import copy
from functools import reduce

from sparkglm.arrays import Floats
from sparkglm.data.merging import merge
from sparkglm.data.plans import Plan, ask
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.kernels import ByGroup, Derivatives, Differentiate, LogLikelihood, SumDeviance
from sparkglm.likelihood.many_models import DifferentiateModels, ModelDerivatives


class Likelihood:
    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder

    def differentiate(self, points: Floats, with_information: bool) -> Plan[Derivatives]:
        """At the first point, with the deviance at the others."""
        return ask(Differentiate(self.encoder, points, with_information))

    def differentiate_folds(self, points: Floats) -> Plan[tuple[Derivatives, list[Derivatives]]]:
        """On all the rows, and on each fold alone."""
        by_fold = yield from ask(ByGroup(self.encoder, Differentiate(self.encoder, points, True)))
        folds = [by_fold[fold] for fold in sorted(by_fold)]
        return reduce(merge, copy.deepcopy(folds)), folds

    def differentiate_models(self, kernel: DifferentiateModels) -> Plan[ModelDerivatives]:
        return ask(kernel)

    def deviance_and_pearson(self, coefficients: Floats) -> Plan[Floats]:
        """The deviance and Pearson's statistic."""
        return ask(SumDeviance(self.encoder, coefficients))

    def log_likelihood(self, coefficients: Floats, dispersion: float) -> Plan[float]:
        return ask(LogLikelihood(self.encoder, coefficients, dispersion))
