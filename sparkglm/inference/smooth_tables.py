"""A fitted model's smooths, as tables."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sparkglm.data.columns import Chunk, Coded
from sparkglm.errors import ParamError, SparkGLMError, listed, suggest
from sparkglm.expressions.syntax import show_value
from sparkglm.inference.wald import quantile
from sparkglm.model.fitted import Fitted
from sparkglm.terms.design import Design, curve_columns
from sparkglm.terms.terms import Term
from sparkglm.terms.variables import Variable


def smooth_table(fitted: Fitted) -> pd.DataFrame:
    if not fitted.smooths and fitted.design.linear_width < fitted.design.width:
        raise SparkGLMError(
            "Smooths are described only at the fitted coefficients. For another lambda, use at(lam, data=df)."
        )
    rows = [
        (
            s.edf,
            s.most_edf,
            s.reference_df,
            s.statistic,
            s.p_value,
            s.sp if len(s.sp) > 1 else s.sp[0],
            s.basis_too_small,
        )
        for s in fitted.smooths
    ]
    columns = ["edf", "maxEdf", "referenceDf", "statistic", "pValue", "sp", "kTooSmall"]
    return pd.DataFrame(rows, pd.Index([smooth.label for smooth in fitted.smooths], dtype=object), columns)


def smooth_knots(design: Design) -> dict[str, dict[str, list[float]]]:
    return {
        term.name: {name: knots.tolist() for name, knots in design.knots(term).items()} for term, _ in design.curves
    }


def partial_effect(fitted: Fitted, name: str, at: Any, points: int | None, level: float) -> pd.DataFrame:
    design = fitted.design
    term, span = find_smooth(design, name)
    parts = list(curve_columns(design, term, span))
    named = [label for label, _ in parts if label == name] or [
        label for label, _ in parts if _without_spaces(label) == _without_spaces(name)
    ]
    plain = replace(design, terms=(term.without_by(),), intercept=False, fills_missing=False)
    grid = _grid(plain, at, points)
    plain = replace(
        plain, variables={n: v for n, v in design.variables.items() if n in (*grid, *plain.terms[0].variables)}
    )
    columns = {
        n: Coded(*_codes(grid[n])) if design.variables[n].kind == "factor" else grid[n].to_numpy(float) for n in grid
    }
    matrix = plain.matrix(Chunk(len(grid), columns))
    covariances = {smooth.label: smooth.covariance for smooth in fitted.smooths}
    tables = []
    encoder = fitted.encoder()
    for (i, (label, columns_of)), (k, prefix) in itertools.product(
        enumerate(parts), enumerate(encoder.outcome_prefixes)
    ):
        if named and label not in named:
            continue
        own = fitted.family.coef_layout.positions(columns_of, k)
        effect, covariance = matrix.times(fitted.coefficients[None, own])[0], covariances.get(prefix + label)
        if covariance is None:
            error = np.full(len(grid), np.nan)
        elif covariance.ndim == 1:
            error = np.sqrt(sparse.csr_matrix(matrix.parts[0][0].by_row).power(2) @ covariance)
        else:
            error = np.sqrt(fitted.non_negative(matrix.quadratic_forms(covariance)))
        margin = quantile(level, None) * error
        table = grid.copy()
        if term.smooth and term.smooth.by and (by := design.variables[term.smooth.by]).kind == "factor":
            table[by.name] = by.levels[i]
        band = pd.DataFrame({"effect": effect, "stdError": error, "lower": effect - margin, "upper": effect + margin})
        if prefix:
            band.insert(0, "outcome", encoder.outcomes[k])
        table.columns = [f"{column}_" if column in band else column for column in table]
        tables.append(pd.concat([table, band], axis=1))
    return pd.concat(tables, ignore_index=True)


def _codes(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    codes, levels = pd.factorize(values)
    return codes, levels.tolist()


def _without_spaces(name: str) -> str:
    return name.replace(" ", "")


def find_smooth(design: Design, name: str) -> tuple[Term, slice]:
    """By its label, the label of one level's curve, or the name of its one column. Spaces do not matter."""
    smooths = [(term, span) for term, span in design.placed_terms if term.smooth]
    for names_of in (
        lambda term: [term.name, *design.curve_labels(term)],
        lambda term: [term.prefix + name for name in (term.smooth.stem, term.smooth.stem.partition("(")[2][:-1])],
    ):
        found = [pair for pair in smooths if _without_spaces(name) in map(_without_spaces, names_of(pair[0]))]
        if len(found) == 1:
            return found[0]
    raise ParamError(f'"{name}" is not one smooth of the model. {suggest(name, [term.name for term, _ in smooths])}')


def _grid(plain: Design, at: Any, points: int | None) -> pd.DataFrame:
    names, knots = plain.inputs(plain.terms[0]), plain.knots(plain.terms[0])
    variables = [plain.variables[name] for name in names]
    if at is not None:
        if points is not None:
            raise ParamError("at and points are two ways of choosing where to evaluate the smooth. Give only one.")
        given = at if isinstance(at, Mapping | pd.DataFrame) else {names[0]: at}
        if any(name not in given for name in names):
            raise ParamError(f"at needs values for {listed(names)}, as a dict or a pandas DataFrame.")
        values = [_checked(variable, name, given[name]) for variable, name in zip(variables, names, strict=True)]
        if len({len(column) for column in values} - {1}) > 1:
            counts = listed(map(len, values))
            raise ParamError(f"at has {counts} values for {listed(names)}. Give each the same number, or just one.")
        return pd.DataFrame(dict(zip(names, np.broadcast_arrays(*values), strict=True)))
    count = points or (200, 40, 12)[min(len(names), 3) - 1]
    axes: list[Any] = [
        np.linspace(knots[v.name].min(), knots[v.name].max(), count) if v.name in knots else v.levels or (1.0,)
        for v in variables
    ]
    return pd.DataFrame(itertools.product(*axes), columns=names)


def _checked(variable: Variable, name: str, given: Any) -> np.ndarray:
    values = np.ravel(np.asarray(given, object))
    if not len(values):
        raise ParamError(f'at has no values for "{name}". Give at least one.')
    if variable.kind == "factor":
        if unseen := [value for value in values if value not in variable.positions]:
            advice = suggest(show_value(unseen[0]), map(show_value, variable.levels))
            raise ParamError(f'at gives {listed(unseen[:1])} for "{name}", which has no such level. {advice}')
        return values
    if wrong := [value for value in values if not (isinstance(value, Real | Decimal) and math.isfinite(value))]:
        raise ParamError(f'at needs finite numbers for "{name}", but has {listed(wrong, 3)}.')
    return values.astype(np.float64)
