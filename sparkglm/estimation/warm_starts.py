"""Where a penalised fit starts: rough paths on the driver's sample, corrected by the gradients of all the rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparkglm.arrays import Floats, Ints
from sparkglm.data.plans import Plan, ask, together
from sparkglm.data.source import Source
from sparkglm.estimation.penalized_problem import PenalizedProblem
from sparkglm.likelihood.many_models import Splits
from sparkglm.likelihood.totals import Total, Totals
from sparkglm.solvers.batch import UNSCREENED_WIDTH
from sparkglm.solvers.control import Control
from sparkglm.solvers.oracle import PassOracle, Query
from sparkglm.solvers.path import AlphaPath, EarlyStopping, solve_paths
from sparkglm.solvers.quadratic import Curvature, Interpolated, minimize

_CONTROL, _WINDOW = Control(max_iter=8, tol=1e-4), 3
# A path that is to be corrected need be no nearer the sample's optimum than that is to the true one.
_ROUGH_CONTROL, _ROUGH_WINDOW = Control(max_iter=8, tol=2e-3), 5
_STRIDE = 4
# The sample's Hessian is off by about the root of columns / rows, and by more in a column that it misrepresents.
_ROWS_PER_COLUMN, _MISREPRESENTED = 100, 0.25
# With this many along a path, interpolation adds less than the sample's own error.
_HESSIANS = 4
# Across a wider gap in η, an interpolated gradient would be the largest error left, so its middle is evaluated too.
_WIDE_GAP = 0.1
# A correction that moves η further than this is beyond the reach of a quadratic model.
_LONGEST_CORRECTION = 1.0


class Sample:
    """The main split on the driver's sample."""

    def __init__(self, source: Source, penalized: PenalizedProblem, all_rows: Totals) -> None:
        encoder, splits = penalized.problem.encoder, penalized.problem.splits
        self.source, self.rows, self._penalized = source, source.rows, penalized
        # Without its folds the sample is one group, and cheaper to sweep.
        trained = encoder.within(np.flatnonzero(splits.trains_on[0])).ungrouped()
        totals = source.run(ask(Total(trained)))
        self._share = totals.weight / penalized.weight
        plain = PassOracle(trained, Splits.of(0, False), penalized.coordinates)
        self.oracle, self._on_all_rows = penalized.smoothed(plain, self._share), penalized.smoothed(plain)
        elastic_net = penalized.elastic_nets[0]
        self.elastic_net = replace(elastic_net, loss_scale=elastic_net.loss_scale / (self._share or 1))
        expected = all_rows.squares * self._share
        self._has_good_hessian = (
            encoder.width <= UNSCREENED_WIDTH
            and totals.rows >= _ROWS_PER_COLUMN * encoder.width
            and bool((np.abs(totals.squares - expected) <= _MISREPRESENTED * expected).all())
        )

    def set_warm_starts(
        self, alpha_paths: list[AlphaPath], start: Floats, start_gradient: Floats, mean_deviance: float
    ) -> Plan[None]:
        """Solve on the sample at every few λ, and interpolate. A long path then takes one pass over all the rows."""
        chosen = [np.unique([*range(0, len(c.lambdas), _STRIDE), len(c.lambdas) - 1]) for c in alpha_paths]
        rough = [
            AlphaPath(alpha_path.alpha, alpha_path.lambdas[at])
            for alpha_path, at in zip(alpha_paths, chosen, strict=True)
        ]
        batch = self._penalized.batch_settings("auto", _CONTROL, self.rows, start, mean_deviance)
        corrects = self._has_good_hessian and batch.constrained is None and len(chosen[0]) > _HESSIANS
        control, window = (_ROUGH_CONTROL, _ROUGH_WINDOW) if corrects else (_CONTROL, _WINDOW)
        batch = replace(batch, constrained=None, control=control)
        stopping = EarlyStopping(np.nan, ~self._penalized.in_null)
        self.source.run(
            solve_paths(self.oracle, [self.elastic_net], rough, batch, stopping, start, start_gradient, window)
        )
        corrections = []
        for alpha_path, at, found in zip(alpha_paths, chosen, rough, strict=True):
            points = np.array([solution.points.toarray()[0] for solution in found.solutions])
            alpha_path.warm_starts = _at_every_lambda(points, at)
            if corrects:
                corrections.append(self._correct(alpha_path, at, batch.scaling.step_scale))
        yield from together(*corrections)

    def _correct(self, path: AlphaPath, at: Ints, step_scale: Floats) -> Plan[None]:
        """Move each warm start by a Newton step, from the sample's Hessians and all the rows' gradients `at` some λ.

        That gains as much as a step from all the rows' Hessians, which would be most of the cost of the pass.
        """
        assert path.warm_starts is not None
        starts, elastic_net = path.warm_starts, self._penalized.elastic_nets[0]
        is_wide = np.linalg.norm(np.diff(starts[at], axis=0) * step_scale, axis=1) > _WIDE_GAP
        at = np.union1d(at, ((at[:-1] + at[1:]) // 2)[is_wide])
        evaluated = yield from self._on_all_rows.answer(Query(starts[at], np.zeros(len(at), np.intp), {}, None))
        if not np.isfinite(evaluated.gradient[0]).all():
            return
        gradients = _at_every_lambda(evaluated.gradient[0], at)
        for i, hessian in enumerate(self._hessians(starts, step_scale)):
            penalty = elastic_net.at(path.lambdas[i], path.alpha).times(self._share / elastic_net.loss_scale)
            corrected, _ = minimize(
                starts[i], gradients[i] * self._share, hessian.curvature(), penalty, step_scale, 1e-6, exact=True
            )
            if np.max(np.abs(corrected - starts[i]) * step_scale) <= _LONGEST_CORRECTION:
                starts[i] = elastic_net.break_ties(corrected) if path.alpha == 1 else corrected

    def _hessians(self, points: Floats, step_scale: Floats) -> list[Interpolated]:
        """The sample's Hessian at each point of a path, from a few that are evenly spaced in η."""
        along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0) * step_scale, axis=1))]
        references = np.unique(np.abs(along - np.linspace(0, along[-1], _HESSIANS)[:, None]).argmin(axis=1))
        count, columns = len(references), np.arange(points.shape[1])
        query = Query(points[references], np.zeros(count, np.intp), dict.fromkeys(range(count), (0,)), columns)
        found = self.source.run(self.oracle.answer(query)).curvature
        grams = [Curvature(found[m, 0], columns) for m in range(count)]
        places = np.atleast_1d(np.interp(along, along[references], np.arange(count)))
        return [Interpolated(grams[int(place)], grams[int(np.ceil(place))], place % 1) for place in places]


def _at_every_lambda(values: Floats, at: Ints) -> Floats:
    """Linear interpolation between rows that belong to the λ numbered `at`, which include the first and the last."""
    return np.array([np.interp(np.arange(at[-1] + 1), at, column) for column in values.T]).T.copy()
