"""The BFGS update of a Hessian approximation B₀, kept as B = B₀ + U diag(signs) Uᵀ."""

from collections.abc import Callable, Iterable

import numpy as np

from sparkglm.arrays import Floats

#: A step s, and the change y that it made in the gradient.
Secant = tuple[Floats, Floats]


def bfgs_update(times: Callable[[Floats], Floats], secants: Iterable[Secant]) -> tuple[Floats, Floats] | None:
    """U and the signs, after B ← B − Bs sᵀB / sᵀBs + y yᵀ / yᵀs for each secant, oldest first. `times` gives B₀s.

    A secant with next to no curvature is skipped, so B stays positive definite. None if all were skipped.
    """
    vectors: list[Floats] = []
    signs: list[float] = []
    for step, change in secants:
        b_step = times(step)
        if vectors:
            b_step = b_step + (np.array(signs) * [vector @ step for vector in vectors]) @ np.array(vectors)
        model_curvature, secant_curvature = b_step @ step, change @ step
        if model_curvature > 0 and secant_curvature > 1e-8 * model_curvature:
            vectors += [b_step / np.sqrt(model_curvature), change / np.sqrt(secant_curvature)]
            signs += [-1.0, 1.0]
    return (np.column_stack(vectors), np.array(signs)) if vectors else None


def solve_updated(solve: Callable[[Floats], Floats], update: tuple[Floats, Floats] | None, right: Floats) -> Floats:
    """B⁻¹ right, by Woodbury's identity. `solve` applies B₀⁻¹ to a vector, or to each row of a matrix."""
    plain = solve(right)
    if update is None:
        return plain
    vectors, signs = update
    solved = solve(vectors.T)
    return plain - np.linalg.solve(np.diag(signs) + solved @ vectors, solved @ right) @ solved
