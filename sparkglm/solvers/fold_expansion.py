"""Held-out deviances by expansion, so that most of a path's fold models are never evaluated.

With many rows a fold's optimum is one short Newton step from a point that it shares with the main model, and its
held-out deviance there follows from derivatives that the pass has already given. Only some λ go on to be solved:
anchors along the path, and those that cross-validation may choose. The expansions between two anchors stand if those at
both anchors proved right. Otherwise they are solved too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.solvers.proximal import PathIndex, ProximalFit
from sparkglm.solvers.quadratic import Interpolated

# The most λ from one anchor to the next.
_ANCHOR_STRIDE = 9
# Bounds on `_decrement`. An expansion's error is about a hundredth of the fold's, so the anchors would only refute one
# from further away; and the main model's own step tends to lie where the loss is least quadratic.
_NEAR_FOLD, _NEAR_MAIN, _SETTLED = 100, 10, 0.1
# As a multiple of the tolerance times the deviance. A correction is itself good to about a quarter.
_LARGEST_CORRECTION = 4

#: From each λ's fits, the main one first, their folds' held-out deviances and the errors that those may have, both
#: (λ, folds): the λ whose folds must be solved.
Contenders = Callable[[Mapping[PathIndex, Sequence[ProximalFit]], Floats, Floats], Iterable[PathIndex]]


@dataclass(frozen=True)
class _Expansion:
    """The folds of one λ, expanded."""

    #: (folds,).
    deviances: Floats
    main: ProximalFit
    #: Where the same expansion puts the main model.
    main_optimum: Floats
    #: (folds, coefficients): the gradients of `deviances`; zero for a fold that was not at the main model's point.
    slopes: Floats

    @property
    def correction(self) -> Floats:
        """Once the main model is solved, the folds are taken to have missed their optima by as much as it did."""
        return self.slopes @ (self.main.point - self.main_optimum) * self.main.converged

    @property
    def held_out(self) -> Floats:
        return self.deviances + self.correction

    @property
    def is_refuted(self) -> bool:
        """By the main model of its own λ."""
        is_small = np.abs(self.correction) <= _LARGEST_CORRECTION * self.main.tolerance * np.abs(self.deviances)
        return self.main.finished and not (self.main.converged and is_small.all())


class FoldExpansion:
    """Decides, after each pass, which fold models wait on their expansions and which are evaluated."""

    def __init__(self, contenders: Contenders) -> None:
        self._contenders = contenders
        #: By λ: its fits, the main one first; and its folds' expansion.
        self._fits: dict[PathIndex, list[ProximalFit]] = {}
        self._expanded: dict[PathIndex, _Expansion] = {}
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
        self._waiting = {
            index: ends
            for index, ends in self._waiting.items()
            if not (self._expanded[index].is_refuted or any(map(self._refutes, ends)))
        }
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
            own = self._fits[path, number]
            before, after = (self._fits.get((path, number + side), own) for side in (-1, 1))
            self._expanded[path, number] = _expansion(own, before, after, hessians)
        last = len(indices) - 1
        anchors = np.linspace(0, last, -(-last // _ANCHOR_STRIDE) + 1).round().astype(int).tolist()
        for left, right in pairwise(anchors):
            self._waiting |= dict.fromkeys(indices[left + 1 : right], (indices[left], indices[right]))

    def _is_solved(self, index: PathIndex) -> bool:
        return all(fold.finished for fold in self._fits[index][1:])

    def _miss(self, anchor: PathIndex) -> Floats:
        """What the expansions of a solved λ fell short by."""
        return self._held_out(anchor) - self._expanded[anchor].held_out

    def _refutes(self, anchor: PathIndex) -> bool:
        return any(map(_contradicts, self._fits[anchor][1:], self._expanded[anchor].held_out))

    def _held_out(self, index: PathIndex) -> Floats:
        """The best that is known of one λ's held-out deviances."""
        if index not in self._expanded or self._is_solved(index):
            return np.array([fold.deviance[1] for fold in self._fits[index][1:]])
        if index not in self._waiting:
            return self._expanded[index].held_out
        # Much of an expansion's error changes slowly along the path.
        left, right = self._waiting[index]
        share = (index[1] - left[1]) / (right[1] - left[1])
        return self._expanded[index].held_out + (1 - share) * self._miss(left) + share * self._miss(right)


def _is_near(fits: Sequence[ProximalFit], hessians: Mapping[ProximalFit, Interpolated]) -> bool:
    """Whether each fold of one λ has a Hessian of its own, and a short step that should end at its optimum."""
    main, *folds = fits
    return (
        main in hessians
        and _decrement(main) <= _NEAR_MAIN
        and all(fold in hessians and hessians[fold].first is not hessians[main].first for fold in folds)
        and all(not fold.finished and _decrement(fold) <= _NEAR_FOLD for fold in folds)
    )


def _decrement(fit: ProximalFit) -> float:
    """dᵀHd of its Newton step, as a multiple of the tolerance times the deviance."""
    if (step := fit.newton_step) is None or not fit.tolerance * fit.deviance[0] > 0:
        return np.inf
    return float(step.direction @ step.gradient_change / (fit.tolerance * fit.deviance[0]))


def _contradicts(fold: ProximalFit, expanded: float) -> bool:
    """Whether a fold that is being solved has failed, or has shown that its held-out deviance is not `expanded`."""
    if not fold.finished and _decrement(fold) > _SETTLED:
        return False
    held_out = fold.deviance[1] + 2 * fold.gradient[1] @ (fold.expected[0] - fold.point)
    return fold.finished != fold.converged or not abs(held_out - expanded) <= fold.tolerance * abs(held_out)


def _expansion(
    fits: Sequence[ProximalFit],
    before: Sequence[ProximalFit],
    after: Sequence[ProximalFit],
    hessians: Mapping[ProximalFit, Interpolated],
) -> _Expansion:
    """Each fold's held-out deviance D + 2gᵀd + dᵀGd, a step d away at its optimum.

    g is the held-out gradient, and G the main model's Hessian less the fold's. `before` and `after` are the fits at the
    λ on either side.
    """
    main, *folds = fits
    main_step, *steps = (_step_to_optimum(*three, hessians) for three in zip(fits, before, after, strict=True))
    held_out = [
        fold.deviance[1] + 2 * fold.gradient[1] @ step + hessians[main].form(step) - hessians[fold].form(step)
        for fold, step in zip(folds, steps, strict=True)
    ]
    slopes = [2 * fold.gradient[1] * (fold.expected[0] != 0) * np.array_equal(fold.point, main.point) for fold in folds]
    return _Expansion(np.array(held_out), main, main.point + main_step, np.array(slopes))


def _step_to_optimum(
    fit: ProximalFit, before: ProximalFit, after: ProximalFit, hessians: Mapping[ProximalFit, Interpolated]
) -> Floats:
    """The Newton step d, with the part of its second-order correction that lies along the path.

    The penalty makes the held-out gradient large in that direction. If the points `before` and `after` differ by s and
    their Hessians by ΔH, the gradient after the step exceeds the quadratic model's by an r with sᵀr = dᵀ ΔH d / 2. The
    correction is −s sᵀr / sᵀ(H + ridge)s.
    """
    step, along = fit.expected[0] - fit.point, after.point - before.point
    if before not in hessians or after not in hessians:
        return step
    curvature = hessians[fit].form(along) + fit.subproblem.penalty.l2 @ along**2 / fit.subproblem.scale
    excess = (hessians[after].form(step) - hessians[before].form(step)) / 2
    correction = -along * excess / curvature if curvature > 0 else 0 * step
    # Where the path stands still, s and ΔH are noise.
    return step + correction if np.linalg.norm(correction) < np.linalg.norm(step) / 10 else step
