"""The choice of likelihood. A sum over rows takes one pass to evaluate, and Cox's takes two."""

from sparkglm.likelihood.base import Likelihood
from sparkglm.likelihood.cox.likelihood import CoxLikelihood
from sparkglm.likelihood.encoding import Encoder


def likelihood_of(encoder: Encoder) -> Likelihood:
    return CoxLikelihood(encoder) if encoder.family.response.has_times else Likelihood(encoder)
