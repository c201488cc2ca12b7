"""Each smooth's constraint and penalties, from the sums of its basis functions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan
from sparkglm.errors import FormulaError
from sparkglm.likelihood.encoding import Encoder
from sparkglm.problem.basis_sums import basis_sums, householder_null_space
from sparkglm.problem.problem import Problem
from sparkglm.problem.tensor_interactions import centered_margins, row_norms
from sparkglm.solvers.additive import SmoothStructure
from sparkglm.solvers.smoothness import Roughness, embedded
from sparkglm.terms.design import curve_columns
from sparkglm.terms.terms import Term


@dataclass(frozen=True)
class SmoothBlock:
    """One smooth, or one level's smooth where it is `by` a factor."""

    label: str
    term: Term
    #: Its columns in the design, its coordinates in θ, and its penalties among all.
    columns: slice
    coordinates: slice
    penalties: slice
    #: Whether its penalties have no null space, so that an infinite sp shrinks it to zero.
    can_vanish: bool


@dataclass(frozen=True)
class _Parameterization:
    """β = Zθ, and the penalties on θ with their eigenvalues in a common basis."""

    constraint: Floats | sparse.spmatrix
    penalties: list[Floats | sparse.spmatrix]
    spectra: Floats
    can_vanish: bool


def find_structure(problem: Problem) -> Plan[tuple[SmoothStructure, list[SmoothBlock]]]:
    design, profile = problem.encoder.design, problem.profile
    totals = yield from basis_sums(problem.training)
    margins = {
        term: centered_margins([v.spline for v, _ in design.parts(term) if v.spline], totals[term][0])
        for term in totals
        if term.smooth and term.smooth.is_interaction
    }
    changes = {term: reduce(np.kron, reversed(own)) for term, own in margins.items()}
    norms, selects = (yield from row_norms(problem.training, changes)), problem.settings.selects_smooths

    forms: list[_Parameterization] = []
    blocks, fixed, lower = [], [], [np.full(design.linear_width, -np.inf)]
    start = design.linear_width
    for term, span in design.placed_terms:
        if (smooth := term.smooth) is None:
            continue
        parts = list(curve_columns(design, term, span))
        if smooth.is_random:
            identity = sparse.identity(parts[0][1].stop - parts[0][1].start, format="csr")
            seen = [
                profile.columns[name].range
                for name in term.without_by().variables
                if design.variables[name].kind == "number"
            ]
            scale = float(np.prod([max(-extent.low, extent.high) for extent in seen])) ** 2 or 1.0
            form = _Parameterization(identity, [identity * scale], np.full((1, identity.shape[0]), scale), True)
        elif smooth.is_interaction:
            pairs = zip(design.splines(term), margins[term], strict=True)
            reduced = [(own.T @ spline.penalty() @ own, spline.null_dimension - 1) for spline, own in pairs]
            form = _parameterize(reduced, norms[term], selects)
            form = replace(form, constraint=changes[term] @ form.constraint)
        else:
            by = smooth.by and design.variables[smooth.by]
            # With a numeric `by` that varies, a constant is not aliased with the intercept, so there is no centring.
            centered = not by or by.kind == "factor" or (of_by := profile.columns[by.name].range).low == of_by.high
            sums, extent = totals[term]
            splines, first_margin = design.splines(term), design.parts(term)[0][0].spline
            form = _parameterize(
                [(spline.penalty(), spline.null_dimension) for spline in splines],
                extent.high,
                selects,
                (sums, reduce(np.kron, [spline.constant for spline in reversed(splines)])) if centered else None,
                smooth.monotone * first_margin.monotone_constraints() if smooth.monotone and first_margin else None,
            )
        count, width = len(form.penalties), form.constraint.shape[1]
        if len(smooth.sp) not in (1, count, count * len(parts)):
            raise FormulaError(f"{term.name} has {count * len(parts)} penalties, but sp has {len(smooth.sp)} values.")
        strengths = [np.nan if value is None else value for value in smooth.sp]
        for label, columns in parts:
            first = sum(len(other.penalties) for other in forms)
            blocks.append(
                SmoothBlock(
                    label, term, columns, slice(start, start + width), slice(first, first + count), form.can_vanish
                )
            )
            forms.append(form)
            bounds = np.full(width, -np.inf)
            bounds[: (form.constraint.shape[0] - 1) * abs(smooth.monotone)] = 0
            lower.append(bounds)
            start += width
        fixed += strengths * (count * len(parts) // len(strengths))

    both = list(zip(blocks, forms, strict=True))
    roughness = Roughness(
        tuple(embedded(matrix, block.coordinates.start, start) for block, form in both for matrix in form.penalties),
        tuple((np.r_[block.penalties], form.spectra) for block, form in both),
        np.array(fixed),
    )
    linear = [sparse.identity(design.linear_width)] if design.linear_width else []
    constraint = sparse.block_diag(linear + [sparse.csr_matrix(form.constraint) for form in forms], format="csc")
    criterion = problem.settings.smoothing
    structure = SmoothStructure(
        constraint, roughness, design.linear_width, design.intercept, np.concatenate(lower), criterion
    )
    return _for_predictors(structure, blocks, problem.encoder)


def _for_predictors(
    structure: SmoothStructure, blocks: list[SmoothBlock], encoder: Encoder
) -> tuple[SmoothStructure, list[SmoothBlock]]:
    """From columns to coefficients. Each class or response has its own curve, and they share its sp."""
    coef_layout, roughness = encoder.family.coef_layout, structure.roughness
    spectra = tuple((own, np.tile(values, coef_layout.copies)) for own, values in roughness.spectra)
    lifted = SmoothStructure(
        sparse.csc_matrix(coef_layout.lift(structure.constraint)),
        Roughness(tuple(sparse.csr_matrix(coef_layout.lift(m)) for m in roughness.matrices), spectra, roughness.fixed),
        coef_layout.size(structure.linear),
        encoder.intercepts,
        coef_layout.expand(structure.lower),
        structure.criterion,
    )
    names = encoder.outcome_prefixes
    return lifted, [
        replace(
            p,
            label=name + p.label,
            columns=coef_layout.positions(p.columns, k),
            coordinates=coef_layout.positions(p.coordinates, k),
        )
        for p in blocks
        for k, name in enumerate(names)
    ]


def _parameterize(
    margins: list[tuple[Floats, int]],
    row_norm: float,
    selects: bool,
    centering: tuple[Floats, Floats] | None = None,
    increments: Floats | None = None,
) -> _Parameterization:
    """Reparameterise one spline or tensor product, from each margin's penalty and the dimension of its null space.

    As in mgcv, each penalty is scaled by `row_norm`² over its own 1-norm. If it `selects`, a last penalty is the
    squared length of β's projection on the others' null space (Marra and Wood, 2011). `centering` has the sums of the
    constraint sumsᵀβ = 0, and the β of the constant 1. For a monotone smooth, θ is `increments` times β.
    """
    penalties, spectra, eigenvectors = [], [], []
    for at, (own, null_dimension) in enumerate(margins):
        eigenvalues, vectors = np.linalg.eigh(own)
        eigenvalues = np.maximum(np.abs(eigenvalues), np.finfo(float).tiny)
        eigenvectors.append(vectors)
        eigenvalues[:null_dimension] = 0
        # The first margin varies fastest, so it comes last in a Kronecker product.
        before, after = (math.prod(len(other) for other, _ in part) for part in (margins[:at], margins[at + 1 :]))
        matrix = reduce(np.kron, [np.eye(after), own, np.eye(before)])
        spectrum = np.tile(eigenvalues.repeat(before), after)
        scale = row_norm**2 / np.abs(matrix).sum(axis=0).max()
        penalties.append(matrix * scale)
        spectra.append(spectrum * scale)
    # In their common eigenbasis the penalties are diagonal, so rounding cannot make a large one act on its null space.
    eigenbasis, diagonals = reduce(np.kron, reversed(eigenvectors)), np.array(spectra)
    is_free = ~diagonals.any(axis=0)
    unpenalized, penalized = eigenbasis[:, is_free], eigenbasis[:, ~is_free]
    if centering:
        sums, constant = centering
        # Constants are unpenalised, so subtracting a curve's mean changes no penalty.
        unpenalized = unpenalized @ householder_null_space(sums @ unpenalized)
        penalized = penalized - np.outer(constant, sums @ penalized / (sums @ constant))
    free = unpenalized.shape[1]
    diagonals = np.pad(diagonals[:, ~is_free], ((0, 0), (free, 0)))
    if selects and free:
        penalized = penalized - unpenalized @ (unpenalized.T @ penalized)
        penalties.append(unpenalized @ unpenalized.T)
        diagonals = np.vstack([diagonals, ~diagonals.any(axis=0)])
    if increments is not None:
        level = centering[0] if centering else np.ones(len(eigenbasis))
        constraint = np.linalg.inv(np.vstack([increments, level / level.sum()]))
        constraint = constraint[:, :-1] if centering else constraint
        return _Parameterization(constraint, [constraint.T @ own @ constraint for own in penalties], diagonals, False)
    matrices = [np.diag(diagonal) for diagonal in diagonals]
    return _Parameterization(np.hstack([unpenalized, penalized]), matrices, diagonals, selects or not free)
