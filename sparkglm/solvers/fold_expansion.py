"""Held-out deviances by expansion, so that most of a path's fold models are never evaluated.

With many rows a fold's optimum is one short Newton step from a point that it shares with the main model, and its
held-out deviance there follows from derivatives that the pass has already given. Only some λ go on to be solved:
anchors along the path, and those that cross-validation may choose. The expansions between two anchors stand if those at
both anchors proved right. Otherwise they are solved too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby, pairwise

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.solvers.proximal import PathIndex, ProximalFit
from sparkglm.solvers.quadratic import Interpolated

# The most λ from one anchor to the next.
_ANCHOR_STRIDE = 9
# The error of an expansion is some thousandths of its dᵀHd. Past this many times the tolerance, relative to the
# deviance, the anchors would only reject it.
_LARGEST_DECREMENT = 100

#: From each λ's fits, the main one first, their folds' held-out deviances and the errors that those may have, both
#: (λ, folds): the λ whose folds must be solved.
Contenders = Callable[[Mapping[PathIndex, Sequence[ProximalFit]], Floats, Floats], Iterable[PathIndex]]


class FoldExpansion:
    """Decides, after each pass, which fold models wait on their expansions and which are evaluated."""

    def __init__(self, contenders: Contenders) -> None:
        self._contenders = contenders
        #: By λ: its fits, the main one first; and its folds' held-out deviances by expansion.
        self._fits: dict[PathIndex, list[ProximalFit]] = {}
        self._expanded: dict[PathIndex, Floats] = {}
        #: The λ whose folds wait, each with the anchors on either side.
        self._waiting: dict[PathIndex, tuple[PathIndex, PathIndex]] = {}

    def waits(self, fit: ProximalFit) -> bool:
        return fit.subproblem.split > 0 and fit.subproblem.path_index in self._waiting

    def review(self, fits: Sequence[ProximalFit], hessians: Mapping[ProximalFit, Interpolated]) -> None:
        """Expand the folds that have come near enough, and release those that must be solved after all."""
        self._fits = {index: list(own) for index, own in groupby(fits, lambda fit: fit.subproblem.path_index)}
        near = [index for index, own in self._fits.items() if index not in self._expanded and _is_near(own, hessians)]
        for _, on_path in groupby(near, lambda index: index[0]):
            self._expand(list(on_path), hessians)
        self._waiting = {index: ends for index, ends in self._waiting.items() if not any(map(self._refutes, ends))}
        if self._waiting:
            held_out = np.array([self._held_out(index) for index in self._fits])
            is_estimate = np.array([index in self._expanded and not self._is_solved(index) for index in self._fits])
            errors = np.where(is_estimate[:, None], fits[0].tolerance * np.abs(held_out), 0)
            for index in self._contenders(self._fits, held_out, errors):
                self._waiting.pop(index, None)

    def finish(self) -> None:
        """End the folds that still wait, once no other fit is running."""
        for index in self._waiting:
            for fold, held_out in zip(self._fits[index][1:], self._held_out(index), strict=True):
                if not fold.finished:
                    fold.finish_by_expansion(held_out)

    def _expand(self, indices: list[PathIndex], hessians: Mapping[ProximalFit, Interpolated]) -> None:
        """`indices` are in order, and on one path."""
        for path, number in indices:
            main, *folds = own = self._fits[path, number]
            before, after = (self._fits.get((path, number + side), own)[1:] for side in (-1, 1))
            self._expanded[path, number] = np.array(
                [_expand_fold(main, *three, hessians) for three in zip(folds, before, after, strict=True)]
            )
        last = len(indices) - 1
        anchors = np.linspace(0, last, -(-last // _ANCHOR_STRIDE) + 1).round().astype(int).tolist()
        for left, right in pairwise(anchors):
            self._waiting |= dict.fromkeys(indices[left + 1 : right], (indices[left], indices[right]))

    def _is_solved(self, index: PathIndex) -> bool:
        return all(fold.finished for fold in self._fits[index][1:])

    def _miss(self, anchor: PathIndex) -> Floats:
        """What the expansions of a solved λ fell short by."""
        return self._held_out(anchor) - self._expanded[anchor]

    def _refutes(self, anchor: PathIndex) -> bool:
        folds = self._fits[anchor][1:]
        return self._is_solved(anchor) and not all(
            fold.converged and abs(miss) <= fold.tolerance * abs(fold.deviance[1])
            for fold, miss in zip(folds, self._miss(anchor), strict=True)
        )

    def _held_out(self, index: PathIndex) -> Floats:
        """The best that is known of one λ's held-out deviances."""
        if index not in self._expanded or self._is_solved(index):
            return np.array([fold.deviance[1] for fold in self._fits[index][1:]])
        if index not in self._waiting:
            return self._expanded[index]
        # Much of an expansion's error changes slowly along the path.
        left, right = self._waiting[index]
        share = (index[1] - left[1]) / (right[1] - left[1])
        return self._expanded[index] + (1 - share) * self._miss(left) + share * self._miss(right)


def _is_near(fits: Sequence[ProximalFit], hessians: Mapping[ProximalFit, Interpolated]) -> bool:
    """Whether each fold of one λ has a Hessian of its own, and a short step that should end at its optimum."""
    main, *folds = fits
    return main in hessians and all(
        not fold.finished
        and (step := fold.newton_step) is not None
        and fold in hessians
        and hessians[fold].first is not hessians[main].first
        and step.direction @ step.gradient_change <= _LARGEST_DECREMENT * fold.tolerance * fold.deviance[0]
        for fold in folds
    )


def _expand_fold(
    main: ProximalFit,
    fold: ProximalFit,
    before: ProximalFit,
    after: ProximalFit,
    hessians: Mapping[ProximalFit, Interpolated],
) -> float:
    """The held-out deviance D + 2gᵀ(d + e) + dᵀGd at the fold's optimum, which its step d misses by e.

    g is the held-out gradient, and G the main model's Hessian less the fold's. The penalty makes g large in one
    direction, so e matters most along the path. There it is known from the same fold at the λ `before` and `after`,
    whose points differ by s, training gradients by y and Hessians by ΔH. The gradient after the step exceeds that of
    the quadratic model B by an r with sᵀr = yᵀd − sᵀBd + dᵀ ΔH d / 2, and e = −s sᵀr / sᵀ(y + ridge s).
    """
    assert fold.newton_step is not None
    step, gradient = fold.newton_step.direction, fold.gradient[1]
    held_out = fold.deviance[1] + 2 * gradient @ step + hessians[main].form(step) - hessians[fold].form(step)
    if fold in (before, after) or before not in hessians or after not in hessians:
        return float(held_out)
    along, change = after.point - before.point, after.gradient[0] - before.gradient[0]
    curvature = along @ (change + fold.subproblem.penalty.l2 / fold.subproblem.scale * along)
    excess = change @ step - along @ fold.newton_step.gradient_change
    excess += (hessians[after].form(step) - hessians[before].form(step)) / 2
    return float(held_out - 2 * (gradient @ along) * excess / curvature if curvature > 0 else held_out)
