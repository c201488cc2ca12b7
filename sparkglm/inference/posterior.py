"""What a penalised Gram matrix says about each smooth: its degrees of freedom, its band and its test."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sparkglm.arrays import Floats, Mask
from sparkglm.inference.smooth_tests import score_test, wald_test
from sparkglm.linalg.cholesky import factorize_damped
from sparkglm.model.fitted import SmoothSummary
from sparkglm.problem.smooths import SmoothBlock
from sparkglm.solvers.additive import SmoothStructure

# A smooth that uses this share of its basis may have been held back by it.
_NEARLY_FULL = 0.9


def _less_class_means(covariance: Floats, classes: int) -> Floats:
    """In a symmetric multinomial, only a coefficient's distance from its mean over the classes is determined."""
    blocks = covariance.reshape(len(covariance) // classes, classes, -1, classes)
    blocks = blocks - blocks.mean(axis=1, keepdims=True)
    return (blocks - blocks.mean(axis=3, keepdims=True)).reshape(covariance.shape)


class Posterior:
    """Of the coordinates θ, whose Bayesian covariance is the dispersion times (H + S)⁻¹."""

    def __init__(
        self,
        structure: SmoothStructure,
        sp: Floats,
        theta: Floats,
        gram: Floats,
        free: Mask,
        ridge: Floats | None = None,
        classes: int = 1,
    ) -> None:
        self._structure, self._sp, self._theta, self._gram, self._free = structure, sp, theta, gram, free
        self._precision = gram + structure.roughness.total(sp).toarray()
        if ridge is not None:
            self._precision[np.diag_indices_from(gram)] += ridge
        self.factor = factorize_damped(self._precision, free)
        self.inverse = self.factor.inverse()
        # A monotone smooth spends nothing where it lies flat. Its band still allows that it might not.
        loose = free & (theta > structure.lower)
        inverse = self.inverse if (loose == free).all() else factorize_damped(self._precision, loose).inverse()
        if classes > 1:
            self.inverse, inverse = (_less_class_means(matrix, classes) for matrix in (self.inverse, inverse))
        self._influence = inverse @ gram
        self.edf = float(np.trace(self._influence))

    def working_inverse(self) -> Floats:
        constraint = self._structure.constraint
        return constraint @ (constraint @ self.inverse).T

    def summaries(
        self, pieces: Sequence[SmoothBlock], dispersion: float, df: float | None, tested: bool = True
    ) -> tuple[SmoothSummary, ...]:
        return tuple(self._summary(piece, dispersion, df, tested) for piece in pieces)

    def _summary(self, piece: SmoothBlock, dispersion: float, df: float | None, tested: bool) -> SmoothSummary:
        own, influence, smooth = piece.coordinates, self._influence, piece.term.smooth
        assert smooth is not None
        edf, size = float(np.trace(influence[own, own])), len(self._theta[own])
        covariance = self.inverse[own, own] * dispersion
        # The rank that also allows for the penalty's bias.
        rank = 2 * edf - float(np.sum(influence[own] * influence[:, own].T))
        statistic = p_value = np.nan
        if tested and 0 < dispersion < np.inf:
            if piece.can_vanish and self._sp[piece.penalties].all():
                statistic, rank, p_value = self._score_test(piece, dispersion, df)
            else:
                statistic, p_value = wald_test(self._theta[own], covariance, self._gram[own, own], rank, df)
        constraint = self._structure.constraint[piece.columns, own]
        was_chosen = np.isnan(self._structure.roughness.fixed[piece.penalties]).any()
        return SmoothSummary(
            label=piece.label,
            edf=edf,
            most_edf=size,
            reference_df=float(rank),
            statistic=float(statistic if df is None else statistic / max(rank, 1)),
            p_value=float(p_value),
            sp=tuple(self._sp[piece.penalties].tolist()),
            basis_too_small=bool(was_chosen and not smooth.is_random and size > 3 and edf > _NEARLY_FULL * size),
            covariance=np.diag(covariance).copy() if smooth.is_random else constraint @ (constraint @ covariance).T,
        )

    def _score_test(self, piece: SmoothBlock, dispersion: float, df: float | None) -> tuple[float, float, float]:
        own, others = piece.coordinates, self._free.copy()
        others[own] = False
        across = self._gram[own]
        variance = self._gram[own, own] - factorize_damped(self._precision, others).solve(across) @ across.T
        score = (variance + self._precision[own, own] - self._gram[own, own]) @ self._theta[own]
        penalty = np.sum([m[own, own].toarray() for m in self._structure.roughness.matrices[piece.penalties]], axis=0)
        return score_test(score / np.sqrt(dispersion), variance, penalty, df)
