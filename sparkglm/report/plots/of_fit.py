"""The plots that need the model and no rows."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sparkglm.arrays import Level
from sparkglm.data.columns import find_level
from sparkglm.data.points import MAX_POINTS
from sparkglm.errors import ParamError, counted, listed
from sparkglm.expressions.syntax import show_value
from sparkglm.inference import term_tables
from sparkglm.inference.smooth_tables import find_smooth, partial_effect
from sparkglm.inference.term_tables import coefficient_table
from sparkglm.model.fitted import Fitted
from sparkglm.model.path import DEVIANCE, Shrinkage
from sparkglm.report.path_tables import path_table
from sparkglm.report.plots import UnsuitedPlot, paths
from sparkglm.report.plots import coefficients as by_row
from sparkglm.report.plots import smooths as curves
from sparkglm.report.tables import history_table
from sparkglm.terms.terms import Term

_MOST_OUTCOMES = 5
_MOST_PANELS = 12
_MOST_CURVES = 1000
_MAP_POINTS = 100
# Taller than this, a figure of 100 dots an inch passes the 65,536 pixels that matplotlib can draw.
_MOST_ROWS = 2000
_NO_SLOPES = 'The model has no coefficients but its intercept and its smooths, so there is no plot "{}".'


def chosen_outcomes(every: Sequence[Level], wanted: Sequence[Level] | None) -> tuple[list[int], list[str]]:
    """The positions of the classes or responses to draw, and a note if some are left out."""
    if wanted is None:
        note = f"The first {_MOST_OUTCOMES} of {len(every)} outcomes; outcomes= chooses others."
        return list(range(len(every) or 1))[:_MOST_OUTCOMES], [note] * (len(every) > _MOST_OUTCOMES)
    if not every:
        raise ParamError("outcomes applies to a model of several classes or responses. Leave it out.")
    found = [find_level(outcome, list(every)) for outcome in wanted]
    if not found or None in found:
        raise ParamError(f"outcomes must name some of {listed(every)}, but is {list(wanted)}.")
    return [every.index(outcome) for outcome in dict.fromkeys(found)], []


def _check_rows(top: int, available: int) -> None:
    if min(top, available) > _MOST_ROWS:
        raise ParamError(f"top is {top:,}, but one figure has room for {_MOST_ROWS:,} rows. Use coefTable() for more.")


def coefficients(
    fitted: Fitted,
    top: int = 40,
    level: float = 0.95,
    standardized: bool = False,
    outcomes: Sequence[Level] | None = None,
) -> Figure:
    design, every = fitted.design, fitted.encoder().outcomes
    shown, notes = chosen_outcomes(every, outcomes)
    own = slice(design.intercepts, design.linear_width)
    names = np.array(design.names[own], object)
    if not len(names):
        raise UnsuitedPlot(_NO_SLOPES.format("coefficients"))
    table = coefficient_table(fitted, level).set_axis(fitted.shown_order).loc[range(fitted.intercepts, fitted.linear)]
    # (columns, outcomes)
    parts = {name: table[name].to_numpy().reshape(len(names), -1)[:, shown] for name in ("estimate", "lower", "upper")}
    scales = np.where(design.indicators, 1, fitted.deviations)[own, None]
    factor = scales if standardized else 1
    sizes = np.nan_to_num(np.abs(parts["estimate"] * scales)).max(axis=1)

    aliased = np.isnan(parts["estimate"]).all(axis=1)
    zero = (sizes == 0) & ~aliased & (len(names) > top) & sizes.any()
    rows = np.flatnonzero(~aliased & ~zero)
    if not len(rows):
        raise UnsuitedPlot('Every coefficient but the intercept is aliased, so there is no plot "coefficients".')
    _check_rows(top, len(rows))
    if len(rows) > top:
        notes.append(f"{top:,} of {len(rows):,}: the largest of each term, by standardized size. top= shows more.")
        terms = np.searchsorted([span.stop for span in design.spans], np.arange(own.start, own.stop), "right")
        # The terms take turns, or one factor of many levels would crowd out all the others.
        turns = pd.Series(sizes[rows]).groupby(terms[rows]).rank(method="first", ascending=False)
        rows = rows[np.lexsort((-sizes[rows], turns))[:top]]
        rows = rows[np.lexsort((-(parts["estimate"] * factor)[rows, 0], terms[rows]))]
    if hidden := [
        f"{mask.sum():,} {why}" for mask, why in ((zero, "equal to zero"), (aliased, "aliased")) if mask.any()
    ]:
        notes.append(f"Not shown: {' and '.join(hidden)}.")
    has_errors = np.isfinite(parts["lower"]).any()
    notes.insert(0, f"Lines are {100 * level:g}% Wald intervals." if has_errors else "The fit has no standard errors.")
    tables = {
        show_value(every[k]) if every else "": pd.DataFrame(
            {name: (values * factor)[rows, i] for name, values in parts.items()}, names[rows]
        )
        for i, k in enumerate(shown)
    }
    return by_row.coefficients(tables, "Standardized estimate" if standardized else "Estimate", notes)


def importance(fitted: Fitted, top: int = 30) -> Figure:
    table = term_tables.importance(fitted)
    unknown = table["importance"].isna()
    if unknown.all():
        raise UnsuitedPlot(_NO_SLOPES.format("importance"))
    table = table[table["importance"] > 0]
    if table.empty:
        raise UnsuitedPlot('Every coefficient is zero or aliased, so there is no plot "importance".')
    _check_rows(top, len(table))
    notes = [f"The {top:,} largest of {len(table):,} that are not zero; top= shows more."] * (len(table) > top)
    notes += ["The model was saved without the sizes of its smooths. Fit it again for them."] * bool(unknown.any())
    if is_additive := fitted.linear < len(fitted.coefficients):
        notes.append("A smooth's size is the standard deviation of its effect, and has no sign.")
    return by_row.importance(table.head(top), notes, is_additive)


def _path_of(fitted: Fitted, kind: str) -> Shrinkage:
    shrinkage = fitted.shrinkage
    if shrinkage is None or len(shrinkage.path.along(shrinkage.alpha, shrinkage.gamma)) < 2:
        raise UnsuitedPlot(f'The plot "{kind}" needs several lambdas. Fit with lambdaSearch=True, or give lambdas.')
    return shrinkage


def path(
    fitted: Fitted, against: str = "lambda", top: int = 12, standardized: bool = True, measure: str = "coefficient"
) -> Figure:
    shrinkage = _path_of(fitted, "path")
    own, copies = shrinkage.path.along(shrinkage.alpha, shrinkage.gamma), fitted.family.coef_layout.copies
    if against == "deviance" and shrinkage.path.gamma_at(own[0]) != shrinkage.gamma:
        raise UnsuitedPlot(f'The path has no deviances at gamma={shrinkage.gamma:g}. Plot it against "lambda".')
    if measure == "2norm" and copies == 1:
        raise ParamError('measure="2norm" applies to a model of several classes or responses. Leave it out.')
    table = path_table(shrinkage.path, fitted.goodness.null_deviance).iloc[own]
    slopes = slice(fitted.intercepts, fitted.linear)
    scales = fitted.family.coef_layout.expand(np.where(fitted.design.indicators, 1, fitted.deviations))[slopes]
    values = shrinkage.path.rows(len(fitted.coefficients), shrinkage.gamma)[own][:, slopes]
    if not values.count_nonzero():
        raise UnsuitedPlot('Every coefficient is zero all along the path, so there is no plot "path".')
    if standardized:
        values = values.multiply(scales).tocsr()
    norm, names, noun = np.asarray(abs(values).sum(axis=1)).ravel(), fitted.names[slopes], "coefficient"
    label = "Standardized estimate" if standardized else "Estimate"
    if measure == "2norm":
        names, noun = fitted.design.names[fitted.design.intercepts :], "column"
        values = sum(values[:, k::copies].power(2) for k in range(copies)).sqrt()  # type: ignore[union-attr]
        label = f"2-norm of the {label.lower()}s"
    sizes = abs(values).max(axis=0).toarray().ravel()
    active = int(np.count_nonzero(sizes))
    entries = np.where(sizes > 0, np.asarray((values != 0).argmax(axis=0)).ravel(), len(own))
    drawn = np.lexsort((-sizes, entries))[: min(active, _MOST_CURVES)]
    named = min(top, len(drawn))
    x = {
        "lambda": table["lambda"].to_numpy(),
        "norm": norm,
        "deviance": table["devianceExplained"].to_numpy(),
    }[against]
    chosen = float(np.interp(shrinkage.strength, table["lambda"][::-1], x[::-1], np.nan, np.nan))
    where = f"α = {shrinkage.alpha:g}" + ("." if shrinkage.path.gammas is None else f", γ = {shrinkage.gamma:g}.")
    notes = [where + f" Named: the first {named:,} to enter, of {counted(active, noun)}." * (named < active)]
    notes += [f"The first {len(drawn):,} are drawn."] * (len(drawn) < active)
    lines = pd.DataFrame(values[:, drawn].toarray(), columns=[names[j] for j in drawn])
    return paths.path(against, x, chosen, table["nonzero"].to_numpy(), lines, named, label, notes)


def cv(fitted: Fitted) -> Figure:
    shrinkage = _path_of(fitted, "cv")
    path = shrinkage.path
    if path.cv_mean is None and path.validation is None:
        raise UnsuitedPlot('The plot "cv" needs held-out rows. Fit with nFolds, foldCol or validationIndicatorCol.')
    marks = {"lambdaMin": float(path.lambdas[path.best])}
    if path.within_one_error is not None:
        marks["lambda1se"] = float(path.lambdas[path.within_one_error])
    if shrinkage.strength not in marks.values():
        marks["this model"] = shrinkage.strength
    table, own = path_table(path, fitted.goodness.null_deviance), path.along(shrinkage.alpha, shrinkage.gamma)
    by, table = ("alpha", table) if path.gammas is None else ("gamma", table[path.alphas == path.alphas[own[0]]])
    label = "Mean deviance" if path.metric == DEVIANCE else path.metric
    return paths.cross_validation(table, by, table[by][own[0]], marks, label)


def history(fitted: Fitted) -> Figure:
    if fitted.edited or not fitted.run.history:
        raise UnsuitedPlot('No solver iterated to these coefficients, so there is no plot "history".')
    outcome = "converged" if fitted.run.converged else "DID NOT CONVERGE"
    where = "" if fitted.shrinkage is None else f" at λ = {fitted.shrinkage.strength:.3g}"
    return paths.history(history_table(fitted), [f"{fitted.run.solver} {outcome}{where}."])


def smooths(
    fitted: Fitted, terms: list[str] | None = None, level: float = 0.95, outcomes: Sequence[Level] | None = None
) -> Figure:
    design, every = fitted.design, fitted.encoder().outcomes
    pieces = [(term, label) for term in design.terms if term.smooth for label in design.curve_labels(term)]
    if not pieces:
        raise UnsuitedPlot('The plot "smooths" needs a smooth term. Fit a GAM, with s(x) in its formula.')
    shown, notes = chosen_outcomes(every, outcomes)
    if terms == []:
        raise ParamError("terms is empty. Name at least one smooth.")
    if terms is not None:
        found = [(name, find_smooth(design, name)[0]) for name in terms]
        labels = {label.replace(" ", "") for _, label in pieces}
        pieces = [
            (term, label)
            for name, term in found
            for label in design.curve_labels(term)
            if name.replace(" ", "") not in labels - {label.replace(" ", "")}
        ]
    effects = (effect for piece in pieces for effect in _effects(fitted, *piece, level, shown))
    drawn, total = list(itertools.islice(effects, _MOST_PANELS)), len(pieces) * len(shown)
    notes += [f"The first {len(drawn)} of {total:,} smooths; terms= chooses others."] * (total > len(drawn))
    if any(effect.band["lower"].notna().any() and effect.places.shape[1] == 1 for effect in drawn):
        notes.insert(0, f"What each adds to the linear predictor, with a pointwise {100 * level:g}% band.")
    if any(effect.rug is not None for effect in drawn):
        notes.append("The rug marks the column's distinct values, or their percentiles.")
    if any(effect.points is not None for effect in drawn):
        dots = f" Dots mark up to {MAX_POINTS:,} of them." * any(effect.has_dots for effect in drawn)
        notes.append(f"A map is grey where it is far from the rows.{dots}")
    return curves.smooths(drawn, notes)


def _effects(fitted: Fitted, term: Term, label: str, level: float, shown: Sequence[int]) -> Iterator[curves.Effect]:
    assert term.smooth is not None
    margins = [fitted.design.variables[name] for name in fitted.design.inputs(term.without_by())]
    at, held = None, ""
    if len(margins) > 2 and not term.smooth.is_random:
        # A surface has two axes, so the other columns stay at their middle knots.
        breaks = list(fitted.design.knots(term).values())
        middles = [float(np.median(knots)) for knots in breaks[2:]]
        axes = [np.linspace(knots[0], knots[-1], 40) for knots in breaks[:2]] + [[value] for value in middles]
        at = pd.DataFrame(itertools.product(*axes), columns=[margin.name for margin in margins])
        held = ", ".join(f"{name} = {value:.3g}" for name, value in zip(at.columns[2:], middles, strict=True))
    points = fitted.rugs.get(term.smooth.stem) if len(margins) == 2 else None
    table = partial_effect(fitted, label, at, None if points is None else _MAP_POINTS, level)
    prefixes = fitted.encoder().outcome_prefixes
    edfs, size = {smooth.label: smooth.edf for smooth in fitted.smooths}, len(table) // len(prefixes)
    # The rug is of all the rows, so it would mislead under the curve of one level.
    is_by_level = term.smooth.by is not None and fitted.design.variables[term.smooth.by].kind == "factor"
    rug = fitted.rugs.get(margins[0].name) if len(margins) == 1 and not is_by_level else None
    for k in shown:
        band = table.iloc[k * size : (k + 1) * size]
        places = band.iloc[:, :2] if held else band.iloc[:, : len(margins)]
        if term.smooth.is_random:
            factors = band.iloc[:, [i for i, margin in enumerate(margins) if margin.kind == "factor"]]
            levels = [":".join(map(show_value, row)) for row in factors.to_numpy(object).tolist()]
            places = pd.DataFrame({"level": levels})
        name = prefixes[k] + label
        effect = curves.Effect(name, edfs.get(name, math.nan), places, band, term.smooth.is_random, held, rug)
        is_isotropic = fitted.design.variables[term.variables[0]].surface is not None
        yield replace(effect, points=points, has_dots=points is not None and not is_by_level, is_isotropic=is_isotropic)


KINDS: dict[str, Callable[..., Figure]] = {
    kind.__name__: kind for kind in (coefficients, importance, path, cv, smooths, history)
}
