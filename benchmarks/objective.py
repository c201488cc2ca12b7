"""The objective that a contender's coefficients reach, in NumPy and with no code of sparkglm's."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from scipy import sparse


def columns(folder: Path, names: list[str]) -> np.ndarray:
    """Shape (n, len(names))."""
    return np.array([column.to_numpy() for column in pq.read_table(folder, columns=names).columns]).T


def coef_layout(x: Any) -> np.ndarray:
    """The population standard deviation of each column of a dense or sparse matrix."""
    if not sparse.issparse(x):
        return x.std(axis=0)
    return np.sqrt(np.ravel(x.power(2).mean(axis=0)) - np.ravel(x.mean(axis=0)) ** 2)


def elastic_net(family: str, x: Any, y: np.ndarray, coefficients: list[float], lam: float, alpha: float) -> float:
    """deviance / 2n + λ Σ (α |b| + (1 − α) b² / 2), with b = β × spread. The intercept comes first."""
    beta = np.array(coefficients[1:])
    eta = coefficients[0] + x @ beta
    loss = {"binomial": np.logaddexp(0, eta) - y * eta, "gaussian": (y - eta) ** 2 / 2}[family]
    b = beta * coef_layout(x)
    return float(loss.mean() + lam * (alpha * np.abs(b).sum() + (1 - alpha) * (b @ b) / 2))
