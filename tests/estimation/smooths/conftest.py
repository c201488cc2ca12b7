import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def rows():
    """The mean of y is sin(2πx) + z², plus a step for each level of g."""
    random, n = np.random.default_rng(0), 400
    rows = pd.DataFrame({"x": random.random(n), "z": random.uniform(-1, 1, n), "g": random.choice(list("abc"), n)})
    eta = np.sin(2 * np.pi * rows.x) + rows.z**2 + rows.g.map({"a": 0, "b": 0.5, "c": -0.5})
    return rows.assign(
        y=eta + random.normal(0, 0.3, n),
        count=random.poisson(np.exp(eta)),
        event=(random.random(n) < 1 / (1 + np.exp(-2 * eta))).astype(int),
        cost=random.gamma(8, np.exp(eta / 2) / 8),
        u=random.normal(size=n),
        w=random.integers(1, 4, n),
        fold=np.arange(n) % 4,
    )
