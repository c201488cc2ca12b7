"""A fitted model's smooths, as tables."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sparkglm.design.columns import Chunk, Coded
from sparkglm.design.terms import Design, Term
from sparkglm.errors import ParamError, SparkGLMError, listed, suggest
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.structure import piece_columns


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
        term.name: {v.source: v.spline.breaks.tolist() for v, _ in design.parts(term) if v.spline and v.source}
        for term in design.terms
        if term.smooth and not term.smooth.is_random
    }


def partial_effect(
    fitted: Fitted, name: str, at: Mapping[str, Any] | None, points: int | None, level: float
) -> pd.DataFrame:
    design = fitted.design
    term, span = _find(design, name)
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
    parts, tables = list(piece_columns(design, term, span)), []
    for i, (label, own) in enumerate(parts):
        if label != name and name in dict(parts):
            continue
        effect, covariance = matrix.times(fitted.coefficients[None, own])[0], covariances.get(label)
        if covariance is None:
            error = np.full(len(grid), np.nan)
        elif covariance.ndim == 1:
            error = np.sqrt(matrix.parts[0][0].by_row.power(2) @ covariance)
        else:
            error = np.sqrt(np.maximum(matrix.quadratic_forms(covariance), 0))
        margin = special.ndtri((1 + level) / 2) * error
        table = grid.copy()
        if term.smooth and term.smooth.by and (by := design.variables[term.smooth.by]).kind == "factor":
            table[by.name] = by.levels[i]
        band = pd.DataFrame({"effect": effect, "stdError": error, "lower": effect - margin, "upper": effect + margin})
        tables.append(pd.concat([table, band], axis=1))
    return pd.concat(tables, ignore_index=True)


def _codes(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    codes, levels = pd.factorize(values)
    return codes, levels.tolist()


def _find(design: Design, name: str) -> tuple[Term, slice]:
    """By its label, the label of one level's curve, or the name of its one column. Spaces do not matter."""
    smooths = [(term, span) for term, span in zip(design.terms, design.spans, strict=True) if term.smooth]
    wanted = name.replace(" ", "")
    for names_of in (
        lambda term: [term.name, *design.piece_labels(term)],
        lambda term: [term.smooth.stem, term.smooth.stem.partition("(")[2][:-1]],
    ):
        found = [pair for pair in smooths if wanted in (known.replace(" ", "") for known in names_of(pair[0]))]
        if len(found) == 1:
            return found[0]
    raise ParamError(f'"{name}" is not one smooth of the model. {suggest(name, [term.name for term, _ in smooths])}')


def _grid(plain: Design, at: Mapping[str, Any] | None, points: int | None) -> pd.DataFrame:
    variables = [variable for variable, _ in plain.parts(plain.terms[0])]
    names = [variable.source or variable.name for variable in variables]
    if at is not None:
        given = {names[0]: at} if len(names) == 1 and not hasattr(at, "keys") else at
        if not hasattr(given, "keys") or any(name not in given for name in names):
            raise ParamError(f"at needs values for {listed(names)}, as a dict or a pandas DataFrame.")
        return pd.DataFrame({name: np.asarray(given[name]) for name in names})
    count = points or (200, 40, 12)[min(len(names), 3) - 1]
    axes = [np.linspace(*v.spline.breaks[[0, -1]], count) if v.spline else v.levels or (1.0,) for v in variables]
    return pd.DataFrame(itertools.product(*axes), columns=names)
