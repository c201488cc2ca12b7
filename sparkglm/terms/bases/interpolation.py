"""The algebra of splines whose coefficients β are their values at the knots (Wood 2017, section 5.3)."""

import numpy as np

from sparkglm.arrays import Floats, Ints


def continuity_equations(knots: Floats, at: Ints, size: int) -> tuple[Floats, Floats]:
    """D, (len(at), size), and the square B. The slope is continuous at the knots `at` if f″ = δ there has Bδ = Dβ."""
    h = np.diff(knots)
    before, after, row = h[at - 1], h[at], np.arange(len(at))
    differences, bands = np.zeros((2, len(at), size))
    for shift, slope, band in (
        (-1, 1 / before, before / 6),
        (0, -1 / before - 1 / after, (before + after) / 3),
        (1, 1 / after, after / 6),
    ):
        differences[row, (at + shift) % size] += slope
        bands[row, (at + shift) % size] += band
    return differences, bands[:, at]


def cubic_pieces(knots: Floats, values: Floats, curvatures: Floats) -> Floats:
    """`Basis.pieces`, from each function's f and f″ at the knots, which are both (len(knots), size)."""
    h = np.diff(knots)[:, None]
    slopes = np.diff(values, axis=0) / h - h * (2 * curvatures[:-1] + curvatures[1:]) / 6
    return np.stack([values[:-1], slopes, curvatures[:-1] / 2, np.diff(curvatures, axis=0) / (6 * h)], axis=1)
