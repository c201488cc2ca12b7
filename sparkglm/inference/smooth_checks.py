"""Checks of a fitted GAM on its training rows: whether each basis is large enough, and concurvity."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import spatial

from sparkglm.arrays import Floats, Ints
from sparkglm.data.columns import Chunk
from sparkglm.data.plans import Plan, ask, together
from sparkglm.errors import SparkGLMError, SparkGLMWarning, listed, warn
from sparkglm.inference.content_sample import sample_by_content
from sparkglm.inference.influence import Influence
from sparkglm.inference.requirements import require_one_part
from sparkglm.inference.smooth_tables import smooth_table
from sparkglm.likelihood.encoding import Batch, Kernel
from sparkglm.linalg.cholesky import factorize_in_order
from sparkglm.model.fitted import Fitted
from sparkglm.problem.problem import Problem
from sparkglm.problem.smooths import find_structure
from sparkglm.terms.design import Design
from sparkglm.terms.terms import Term

_PERMUTATIONS, _NEIGHBORS = 999, 3
# A column with less than this share of its sum of squares left adds nothing to a span.
_ALIASED = 1e-11
_PARAMETRIC = "(parametric)"


def require_smooths(fitted: Fitted, subject: str) -> None:
    if fitted.design.linear_width == fitted.design.width:
        raise SparkGLMError(f"{subject} describes smooths, and the model has none. Write s(x) in the formula.")
    require_one_part(fitted.family, subject, "See smoothTable().")
    if not fitted.family.starts_from_labels:
        raise SparkGLMError(f"{subject} needs one mean for each row, unlike {fitted.family.title}. See smoothTable().")


def k_check(problem: Problem, fitted: Fitted, size: int) -> Plan[pd.DataFrame]:
    """If a basis is too small, rows that are neighbours in its columns have similar residuals.

    The k-index is the variance that the differences between neighbours give, over the residuals' mean square (Wood,
    Generalized Additive Models, 2017). Its p-value is from permuting the residuals.
    """
    table, design, encoder = smooth_table(fitted)[["maxEdf", "edf"]], fitted.design, problem.training
    rows = yield from sample_by_content(encoder, problem.source.rows, fitted.goodness.count, size)
    batch, working = encoder.encode(rows), encoder.basis.to_working(fitted.fitted_coefficients())
    residuals = Influence(fitted.family, batch.observed, batch.predictor(working[None])[0]).deviance
    found = dict[str, tuple[float, float]]()
    for term, _ in design.curves if residuals.any() else ():
        found |= dict.fromkeys(design.curve_labels(term), _k_index(residuals, *_neighbors(design, term, rows)))
    return table.join(pd.DataFrame(list(found.values()), list(found), ["kIndex", "pValue"], dtype=float))


def _neighbors(design: Design, term: Term, rows: Chunk) -> tuple[Ints, Ints]:
    """Pairs of rows. Ties are broken at random, since the rows come in a random order."""
    sources = design.inputs(term.without_by())
    columns = replace(design, terms=tuple(Term((name,), (True,)) for name in sources), intercept=False)
    points = columns.matrix(rows).dense().T
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0], kind="stable")
        return order[1:], order[:-1]
    points = (points - points.mean(axis=0)) / np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1)
    # Otherwise tied rows would all have the same few neighbours.
    points += 1e-9 * np.random.default_rng(0).random(points.shape)
    nearest = spatial.KDTree(points).query(points, min(_NEIGHBORS + 1, rows.size))[1][:, 1:]
    return np.repeat(np.arange(rows.size), nearest.shape[1]), nearest.ravel()


def _k_index(residuals: Floats, rows: Ints, neighbors: Ints) -> tuple[float, float]:
    def variance(values: Floats) -> float:
        return float(np.mean((values[rows] - values[neighbors]) ** 2) / 2)

    random, observed = np.random.default_rng(1), variance(residuals)
    as_low = sum(variance(random.permutation(residuals)) <= observed for _ in range(_PERMUTATIONS))
    return observed / float(np.mean(residuals**2)), (as_low + 1) / (_PERMUTATIONS + 1)


@dataclass(frozen=True)
class _UnweightedGram(Kernel):
    """XᵀX, with the frequencies."""

    def __call__(self, batch: Batch) -> Floats:
        return batch.matrix.plain.gram(batch.observed.frequency)

    @property
    def result_bytes(self) -> int:
        return 8 * self.encoder.design.width**2


def concurvity(problem: Problem, fitted: Fitted, full: bool) -> Plan[pd.DataFrame]:
    """How much of each term lies in the span of all the others, or of each other."""
    encoder, design = problem.training, fitted.design
    if design.effects:
        warn(
            f"concurvity leaves out the effects of {listed(effect.name for effect in design.effects)}, so it may be "
            'far too low. To count a factor, write it as a term or as s(g, bs="re").',
            SparkGLMWarning,
        )
    gram, (structure, blocks) = yield from together(ask(_UnweightedGram(encoder)), find_structure(problem))
    coefficients = encoder.basis.to_working(fitted.fitted_coefficients())
    # Each term gets orthonormal coordinates, so that the estimate does not depend on how its constraint is met.
    basis, terms = np.zeros(structure.constraint.shape), {}
    linear = np.arange(design.intercept, design.linear_width)
    basis[: design.linear_width, : design.linear_width] = np.eye(design.linear_width)
    if len(linear := linear[~fitted.aliased[linear]]):
        terms[_PARAMETRIC] = linear
        if design.intercept:
            basis[0, linear] = -gram[0, linear] / gram[0, 0]
        # These columns have units.
        basis[:, linear] /= np.sqrt(np.einsum("ij,ij->j", basis[:, linear], gram @ basis[:, linear]))
    theta = np.zeros(basis.shape[1])
    theta[linear] = coefficients[linear] / basis[linear, linear]
    for block in blocks:
        own = np.linalg.qr(structure.constraint[block.columns, block.coordinates].toarray())[0]
        basis[block.columns, block.coordinates], terms[block.label] = own, np.r_[block.coordinates]
        theta[block.coordinates] = own.T @ coefficients[block.columns]
    gram, constant = basis.T @ gram @ basis, np.arange(int(design.intercept))
    if full:
        others = {name: [constant, *(own for other, own in terms.items() if other != name)] for name in terms}
        found = [_shares(gram, theta, terms[name], np.concatenate(others[name])) for name in terms]
        index = pd.Index(list(terms), dtype=object)
    else:
        pairs = [(name, other) for name in terms for other in terms if other != name]
        found = [_shares(gram, theta, terms[name], terms[other]) for name, other in pairs]
        index = pd.MultiIndex.from_frame(pd.DataFrame(pairs, columns=["term", "other"]))
    return pd.DataFrame(found, index, ["worst", "observed", "estimate"], dtype=float)


def _whitener(gram: Floats) -> Floats:
    """T, (columns, rank), such that the columns times T are orthonormal."""
    kept = factorize_in_order(gram, np.full(len(gram), _ALIASED))[0].kept
    whitener = np.zeros((len(gram), kept.sum()))
    whitener[kept] = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(kept, kept)])).T
    return whitener


def _shares(gram: Floats, theta: Floats, own: Ints, others: Ints) -> tuple[float, ...]:
    """|Pf|² / |f|², where P projects on `others`: for the worst f, the fitted one, and the basis functions."""
    whole, fitted = gram[np.ix_(own, own)], theta[own]
    projected = _whitener(gram[np.ix_(others, others)]).T @ gram[np.ix_(others, own)]
    worst = np.linalg.svd(projected @ _whitener(whole), compute_uv=False).max(initial=0) ** 2
    with np.errstate(invalid="ignore"):
        observed = np.sum((projected @ fitted) ** 2) / (fitted @ whole @ fitted)
        return tuple(np.minimum([worst, observed, np.sum(projected**2) / np.trace(whole)], 1))
