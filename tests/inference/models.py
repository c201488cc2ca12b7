"""The models of figures.R."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import dataset, fit

R = json.loads(Path(__file__).with_name("figures.json").read_text())
HOUSING = {"formula": "Sat ~ Infl + Type + Cont", "frequencyCol": "Freq"}
MODELS = {
    "gamma": (
        "datasets/trees",
        {"formula": "Volume ~ Girth + Height", "family": "gamma", "link": "log", "weightCol": "w"},
    ),
    "inverse": ("datasets/trees", {"formula": "Volume ~ Girth + Height", "family": "gamma"}),
    "gaussian": (
        "MASS/Cars93",
        {"formula": "Price ~ Type + Horsepower * Origin + Weight", "referenceLevels": {"Origin": "non-USA"}},
    ),
    "quasi": ("datasets/warpbreaks", {"formula": "breaks ~ wool + tension", "family": "quasipoisson"}),
    "probit": (
        "MASS/menarche",
        {"formula": "cbind(Menarche, Total - Menarche) ~ Age + I(Age^2)", "family": "binomial", "link": "probit"},
    ),
    "missing": ("datasets/airquality", {"formula": "Ozone ~ Solar.R + Wind * Temp", "family": "gamma", "link": "log"}),
    "bare": ("datasets/warpbreaks", {"formula": "breaks ~ 0 + wool + tension", "family": "poisson"}),
    "negbin": ("MASS/quine", {"formula": "Days ~ Eth + Sex + Age + Lrn", "family": "negativebinomial"}),
    "aliased": ("datasets/npk", {"formula": "yield ~ block + N * P * K", "categoricalCols": ["block", "N", "P", "K"]}),
    "cox": ("survival/veteran", {"formula": "Surv(time, status) ~ trt + celltype + karno + age", "family": "cox"}),
    "ordinal": ("MASS/housing", {**HOUSING, "family": "ordinal", "labelOrder": ["Low", "Medium", "High"]}),
    "multinomial": ("MASS/housing", {**HOUSING, "family": "multinomial"}),
}


@cache
def rows_of(name):
    rows = dataset(MODELS[name][0])
    complete = rows.notna().all(axis=1) if name == "missing" else pd.Series(True, rows.index)
    return rows.assign(w=1 + (rows.index + 1) % 3, cluster=complete.cumsum() % 21)


def model_of(name, **params):
    return fit(rows_of(name), block_rows=17, **{"labelStyle": "r", **MODELS[name][1], **params})


def assert_named(got, want, rel=1e-6):
    """Spaces, and the order of an interaction's parts, do not matter in a name."""
    got, want = (
        {frozenset(str(k).replace(" ", "").split(":")): np.nan if v is None else v for k, v in dict(side).items()}
        for side in (got, want)
    )
    assert got == pytest.approx(want, rel=rel, nan_ok=True)


def claims(rows=3000, levels=40, seed=0):
    rng = np.random.default_rng(seed)
    g, x, z, h = (
        rng.integers(levels, size=rows),
        rng.normal(5, 1, rows),
        rng.normal(size=rows),
        rng.choice(list("abc"), rows),
    )
    exposure = rng.uniform(0.5, 2, rows)
    mean = exposure * np.exp(0.3 * rng.normal(size=levels)[g] + 0.2 * x + 0.3 * (h == "b") - 0.5)
    columns = {"y": rng.poisson(mean), "g": [f"g{i:03d}" for i in g], "x": x, "z": z, "h": h, "exposure": exposure}
    return pd.DataFrame({**columns, "w": rng.integers(1, 4, rows), "fold": np.arange(rows) % 3})
