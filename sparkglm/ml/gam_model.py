"""The Params of GAM, and its model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame

from sparkglm.data.plans import Plan
from sparkglm.errors import ParamError, suggest
from sparkglm.expressions.syntax import Name
from sparkglm.fitting.progress import progress_line
from sparkglm.fitting.refits import training_rows
from sparkglm.formula.smooths import SmoothSpec, make_smooth
from sparkglm.inference.smooth_checks import concurvity, k_check, require_smooths
from sparkglm.inference.smooth_tables import partial_effect, smooth_knots, smooth_table
from sparkglm.ml.converters import (
    Converter,
    by_name,
    checked,
    choice,
    either,
    flag,
    list_of,
    number,
    optional,
    text,
    whole,
)
from sparkglm.ml.hints import GAMModelHints
from sparkglm.ml.model import GLMModel
from sparkglm.ml.params import GLMParams
from sparkglm.ml.settings import read_settings
from sparkglm.ml.stage import Setting
from sparkglm.problem.problem import Problem
from sparkglm.problem.settings import Settings
from sparkglm.terms.bases.registry import BASES

_DEFAULT_FOLDS = 5
#: The argument of s() that each Param stands for.
_ARGUMENTS = {"numKnots": "k", "basis": "bs", "knots": "knots", "smoothingParams": "sp"}
_BASIS = choice(*BASES, "re")


def _for_each(item: Converter) -> Converter:
    return either(item, by_name(item), list_of(optional(item)))


class GAMParams(GLMParams):
    smoothCols = Setting(
        list_of(either(text, list_of(text))), None, "columns to smooth, instead of s(); a list within it is a te()"
    )
    numKnots = Setting(_for_each(whole(3)), None, "k: one for all of smoothCols, a list, or {column: k}; by default 10")
    basis = Setting(_for_each(_BASIS), None, "bs, given like numKnots; by default cr")
    knots = Setting(
        either(by_name(list_of(number())), list_of(number()), list_of(optional(list_of(number())))),
        None,
        "the knots, given like numKnots; by default at quantiles of the distinct values",
    )
    smoothingParams = Setting(
        _for_each(number(0)), None, "sp, given like numKnots. Where there is none, smoothing chooses it"
    )
    smoothing = Setting(choice("reml", "gcv", "cv"), "reml", "how to choose the smoothness of each term")
    selectSmooths = Setting(flag, False, "penalise each smooth's straight line too, so that it can shrink to nothing")

    def _settings(self) -> Settings:
        criterion, given = self._get("smoothing"), self._given
        needs_folds = criterion == "cv" and given("nFolds") is None and given("foldCol") is None
        settings = read_settings(self.copy()._set(nFolds=_DEFAULT_FOLDS) if needs_folds else self)
        columns = replace(settings.columns, smooths=self._smooths())
        if columns.smooths and columns.vector is not None and given("featuresCol") is None:
            columns = replace(columns, vector=None, features=())
        return replace(settings, columns=columns, smoothing=criterion, selects_smooths=self._get("selectSmooths"))

    def _smooths(self) -> tuple[SmoothSpec, ...]:
        terms = [[term] if isinstance(term, str) else term for term in self._get("smoothCols") or []]
        if terms and self.isSet("formula"):
            raise ParamError("formula and smoothCols are two ways of choosing the smooths. Write s(x) in the formula.")
        if [] in terms:
            raise ParamError("smoothCols has an empty list in it. Name at least one column in each.")
        arguments = {keyword: self._by_term(param, terms) for param, keyword in _ARGUMENTS.items()}
        return tuple(
            make_smooth(
                tuple(map(Name, term)), f"smooth of {', '.join(term)}", **{k: v[i] for k, v in arguments.items()}
            )
            for i, term in enumerate(terms)
        )

    def _by_term(self, param: str, terms: list[list[str]]) -> list[Any]:
        value = self._get(param)
        if value is not None and not terms:
            raise ParamError(
                f"{param} applies only with smoothCols. In a formula, write s(x, {_ARGUMENTS[param]}=...)."
            )
        if isinstance(value, dict):
            names = [name for term in terms for name in term]
            for name in value.keys() - names:
                raise ParamError(f'{param} names "{name}", which is not in smoothCols. {suggest(name, names)}')
            return [value.get(term[0]) if len(term) == 1 else [value.get(name) for name in term] for term in terms]
        if not isinstance(value, list) or (param == "knots" and all(isinstance(knot, float) for knot in value)):
            return [value] * len(terms)
        if len(value) != len(terms):
            raise ParamError(f"{param} has {len(value)} entries, but smoothCols has {len(terms)}. Give one for each.")
        return value


class GAMModel(GAMModelHints, GLMModel, GAMParams):
    """A fitted `GAM`. It has every member of `GLMModel` too.

    A smooth's coefficients are those of its basis functions, named `s(x).1`, `s(x).2` and so on.
    """

    def smoothTable(self) -> pd.DataFrame:
        """A table with a row for each smooth.

        - `edf`, `maxEdf`: its effective degrees of freedom, and the most that its basis allows.
        - `referenceDf`, `statistic`, `pValue`: the test that it is zero; χ² if the dispersion is known, else F.
        - `sp`: its smoothing parameter, or several if it has several penalties.
        - `kTooSmall`: whether the chosen `edf` is over 90% of `maxEdf`, so that a larger `k` is worth trying.
        """
        return smooth_table(self._fitted)

    def kCheck(self, dataset: DataFrame, sampleSize: int = 5000) -> pd.DataFrame:
        """Whether each smooth's `k` is large enough, as mgcv's `k.check`. `dataset` must be the training rows.

        - `maxEdf`, `edf`: as in `smoothTable`.
        - `kIndex`: the variance of the deviance residuals as estimated from neighbours in the smooth's columns, over
          their mean square. Below 1, the residuals still have a pattern. NaN for a random effect.
        - `pValue`: the share of permutations of the residuals whose `kIndex` is as low.

        The last two use `sampleSize` rows, which depend on neither the order of the rows nor their partitions.
        """
        size = checked("sampleSize", whole(10), sampleSize)
        return self._check("kCheck", dataset, lambda problem: k_check(problem, self._fitted, size))

    def concurvity(self, dataset: DataFrame, full: bool = True) -> pd.DataFrame:
        """How much of each smooth the other terms could stand in for, from 0 to 1, as mgcv's `concurvity`.

        It is the share of a curve's sum of squares, over the training rows `dataset`, that those terms explain.

        - `worst`: for the curve that they explain best, of all that the basis allows.
        - `observed`: for the fitted curve.
        - `estimate`: for the basis functions together.

        The linear terms count as one, `(parametric)`. With `full=False` there is a row for each `term` and each `other`
        that explains it. Absorbed and random effects, written with a bar, are not among the terms.
        """
        full = checked("full", flag, full)
        return self._check("concurvity", dataset, lambda problem: concurvity(problem, self._fitted, full))

    def _check(self, name: str, dataset: DataFrame, plan: Callable[[Problem], Plan[pd.DataFrame]]) -> pd.DataFrame:
        require_smooths(self._fitted, name)
        with (
            progress_line(self._get("progress")) as report,
            training_rows(self._fitted, self._as_trained()._settings(), self._table(dataset), report) as problem,
        ):
            return problem.source.run(plan(problem))

    def smoothKnots(self) -> dict[str, dict[str, list[float]]]:
        """The knots of each spline, as `{smooth: {column: knots}}`."""
        return smooth_knots(self._fitted.design)

    def partialEffect(self, term: str, at: Any = None, points: int | None = None, level: float = 0.95) -> pd.DataFrame:
        """What the smooth `term`, such as `"s(age)"`, adds to the linear predictor.

        It is evaluated `at` the given values (a dict or a pandas DataFrame; for one column, a list will do), or else on
        a grid of `points` along each column.

        The table has the smooth's own columns, then `effect`, `stdError`, and the pointwise band `lower` and `upper` at
        the confidence `level`. With several classes or responses it also has `outcome`.
        """
        points = None if points is None else checked("points", whole(2), points)
        level = checked("level", number(0, 1, strict=True), level)
        return partial_effect(self._fitted, checked("term", text, term), at, points, level)
