"""Inference for a solution with bounds or a penalty, from the Gram matrix of the coefficients that are free to move."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan
from sparkglm.estimation.penalized_problem import PenalizedProblem
from sparkglm.inference.posterior import Posterior
from sparkglm.linalg.cholesky import factorize_in_order
from sparkglm.model.covariance import Covariance
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem
from sparkglm.problem.smooths import SmoothBlock
from sparkglm.solvers.objective import deviance_of


def describe_solution(
    problem: Problem, penalized: PenalizedProblem, fitted: Fitted, point: Floats, blocks: Sequence[SmoothBlock]
) -> Plan[Fitted]:
    """Degrees of freedom, the smooths' summaries and, with no penalty, standard errors.

    Coefficients on a bound, or held at zero by the lasso, count as fixed.
    """
    encoder, elastic_net, structure, shrinkage = (
        problem.training,
        penalized.elastic_nets[0],
        penalized.structure,
        fitted.shrinkage,
    )
    penalty = elastic_net.at(shrinkage.strength, shrinkage.alpha) if shrinkage else elastic_net.at(0, 0)
    free = (point > penalty.lower) & (point < penalty.upper) & ((point != 0) | (penalty.l1 == 0))
    free[penalized.linear :] = True
    evaluated = yield from deviance_of(encoder)(penalized.coordinates.to_working(point[None])[0], [], True)
    gram = penalized.coordinates.curvature(evaluated.information, np.arange(len(point)))
    if structure is None:
        factor = factorize_in_order(gram * np.outer(free, free), np.full(len(free), 1e-11))[0]
        kept, inverse, edf = factor.kept, factor.inverse(), float(factor.kept.sum())
    else:
        kept = free & structure.identifiable(
            gram * np.outer(free, free) + np.diag(penalty.l2 * free / elastic_net.loss_scale)
        )
        classes = encoder.family.coef_layout.copies if encoder.family.symmetric else 1
        posterior = Posterior(
            structure, structure.roughness.fixed, point, gram, kept, penalty.l2 / elastic_net.loss_scale, classes
        )
        inverse, edf = posterior.inverse, posterior.edf
    family, goodness = encoder.family, fitted.goodness
    dispersion = family.dispersion(evaluated.derivatives.pearson, goodness.count * family.response.size - edf)
    parameters = edf + family.likelihood_parameters
    goodness = replace(goodness, rank=int(kept.sum()), edf=edf, parameters=parameters, dispersion=float(dispersion))
    fitted = replace(fitted, goodness=goodness)
    if structure is not None:
        fitted = replace(fitted, smooths=posterior.summaries(blocks, dispersion, fitted.test_df, shrinkage is None))
    # Within bounds, an aliased column cannot simply be dropped.
    if shrinkage is not None or (kept != free).any():
        return fitted
    change, pinned = penalized.coordinates.matrix, np.zeros(encoder.width, bool)
    pinned[: penalized.linear] = ~free[: penalized.linear]
    return replace(
        fitted, covariance=Covariance(encoder.basis, change @ (change @ inverse).T * dispersion, np.nan, pinned)
    )
