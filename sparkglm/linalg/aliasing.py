"""Which columns are combinations of earlier ones, decided as R decides it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sparkglm.arrays import Floats, Mask
from sparkglm.linalg.change_of_basis import ChangeOfBasis
from sparkglm.linalg.cholesky import CholeskyFactor, factorize_in_order

# R's glm drops a column when its residual on the earlier ones has under 1e-11 of its norm. Pivots are squares.
_ALIASED = 1e-22
# A Gram matrix loses about eps / pivot of relative accuracy, so below this it cannot give seven digits.
_IMPRECISE = 1e-7
_ROUNDING = 1e-14
# Each replaced column is dense, in every block.
_MOST_REPLACED = 1000


@dataclass(frozen=True)
class Rank:
    factor: CholeskyFactor
    #: A basis in which to compute the Gram again, if this one is too ill conditioned to decide the rank.
    better: ChangeOfBasis | None
    #: Whether some columns had to be judged from this Gram alone, with fewer digits than R has.
    unsettled: bool = False


def find_rank(gram: Floats, basis: ChangeOfBasis, exact: Mask, may_refine: bool) -> Rank:
    """`gram` is XᵀWX of the working columns of `basis`, (columns, columns).

    The `exact` columns are either combinations of others or clearly not, as are columns of 0 and 1 under even weights.
    The rest can differ from a combination by less than the Gram's rounding error.
    """
    diagonal = np.diag(gram)
    changed = basis.shift.any() or len(basis.replaced)
    # A column of zeros has no length, but centring leaves rounding in it in proportion to its shift.
    lengths = np.maximum(np.diag(basis.user_gram(gram)), basis.shift**2 * gram[0, 0]) if changed else diagonal
    aliased_below = _ALIASED * lengths / np.where(diagonal > 0, diagonal, 1)
    factor, rows = factorize_in_order(gram, np.maximum(aliased_below, _IMPRECISE))
    dropped = np.flatnonzero(~factor.kept)
    imprecise = (diagonal[dropped] > 0) & (aliased_below[dropped] < _IMPRECISE)
    if not imprecise.any():
        return Rank(factor, None)

    columns, rows = dropped[imprecise], rows[imprecise]
    slopes = linalg.solve_triangular(factor.lower, rows.T, lower=True, trans="T").T
    noise = _ROUNDING * (1 + np.sum(slopes**2, axis=1))
    distinct = 1 - np.sum(rows**2, axis=1) > noise
    undecided = distinct | ~exact[columns]
    if not undecided.any():
        return Rank(factor, None)
    if may_refine and undecided.sum() <= _MOST_REPLACED:
        combinations = -slopes * factor.scale[columns, None] / factor.scale
        combinations[np.arange(len(columns)), columns] = 1
        return Rank(factor, basis.replacing(columns[undecided], combinations[undecided]))
    floors = np.maximum(aliased_below, 1e3 * _ROUNDING)
    floors[columns[~distinct]] = np.inf
    return Rank(factorize_in_order(gram, floors)[0], None, unsettled=True)
