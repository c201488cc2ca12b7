"""What solvers may ask about a likelihood. Most are sums over rows, and take one pass; Cox's takes two."""

from sparkglm.likelihood.base import Likelihood
from sparkglm.likelihood.cox.likelihood import CoxLikelihood
from sparkglm.likelihood.encoding import Encoder


def likelihood_of(encoder: Encoder) -> Likelihood:
    return CoxLikelihood(encoder) if encoder.family.response.has_times else Likelihood(encoder)
