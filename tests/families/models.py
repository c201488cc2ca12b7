"""Small data for each family, and its negative log-likelihood written from the definition."""

import numpy as np
import pandas as pd
from scipy import special, stats

SLOPES = "x1 + x2 + x3 + g"
CDFS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda z: -np.expm1(-np.exp(z))}

#: By name, the Params of a model with an offset.
MODELS = {
    "multinomial": {"formula": f"k ~ {SLOPES}", "family": "multinomial", "offsetCol": "o3"},
    **{link: {"formula": f"k ~ {SLOPES}", "family": "ordinal", "link": link, "offsetCol": "o"} for link in CDFS},
    "mgaussian": {"formula": f"cbind(y1, y2, y3) ~ {SLOPES}", "family": "mgaussian", "offsetCol": "o3"},
    "efron": {"formula": f"Surv(start, stop, event) ~ {SLOPES} + strata(s)", "family": "cox", "offsetCol": "o"},
    "breslow": {"formula": f"Surv(stop, event) ~ {SLOPES}", "family": "cox", "ties": "breslow", "offsetCol": "o"},
    "negativebinomial": {"formula": f"n ~ {SLOPES}", "family": "negativebinomial", "theta": 2.0, "offsetCol": "o"},
}


def make_rows(size=160, seed=0):
    random = np.random.default_rng(seed)
    x, g = random.normal(size=(3, size)), random.integers(3, size=size)
    eta = 0.8 * x[0] - 0.4 * x[1] + 0.5 * (g == 1)
    stop = np.ceil(8 * random.exponential(np.exp(-eta)))
    errors = random.normal(size=(3, size))
    columns = {"x1": x[0], "x2": 3 * x[1] + 10, "x3": x[2], "g": np.array(list("abc"))[g]}
    columns |= {"k": np.digitize(eta + random.logistic(size=size), [-0.7, 0.9])}
    columns |= {"y1": eta + errors[0], "y2": 5 * (x[1] + errors[0] + errors[1]), "y3": 2 - eta + errors[2]}
    columns |= {"stop": stop, "start": np.floor(stop * random.uniform(0, 0.7, size))}
    columns |= {"event": 1 * (random.random(size) < 0.75), "s": random.choice(["u", "v"], size)}
    columns |= {"n": random.poisson(random.gamma(2, np.exp(eta + 0.5) / 2)), "fold": np.arange(size) % 3}
    columns |= {"w": random.uniform(0.5, 2, size), "f": random.integers(1, 4, size)}
    columns |= {"o": random.normal(0, 0.3, size), "o3": list(random.normal(0, 0.3, (size, 3)))}
    return pd.DataFrame(columns)


def design(rows, names):
    """A column for each name. Thresholds get zeros."""

    def column(name):
        if name.startswith("g="):
            return rows["g"] == name[2:]
        return rows[name] if name in rows else np.full(len(rows), name == "(Intercept)")

    return np.column_stack([column(name) for name in names]).astype(float)


def cox_loss(rows, eta, efron, start=None, strata=None):
    """The sum over events of w (log D − η), with tied events sharing their mean weight."""
    stop, event, w = (rows[name].to_numpy() for name in ("stop", "event", "w"))
    start = np.full(len(rows), -np.inf) if start is None else rows[start].to_numpy()
    strata = np.zeros(len(rows)) if strata is None else pd.factorize(rows[strata])[0]
    at = np.flatnonzero(event)
    same = strata[at, None] == strata
    at_risk = same & (start < stop[at, None]) & (stop[at, None] <= stop)
    tied = same & (stop[at, None] == stop) & (event == 1)
    earlier = (tied & (np.arange(len(rows)) < at[:, None])).sum(axis=1)
    risk = w * np.exp(eta)
    faced = at_risk @ risk - efron * earlier / tied.sum(axis=1) * (tied @ risk)
    return (tied @ w / tied.sum(axis=1)) @ np.log(faced) - w[at] @ eta[at]


def loss_of(name, rows, names):
    """The weighted negative log-likelihood of `MODELS[name]`, as a function of coefficients shaped as `coef()`."""
    x, w, k, own = design(rows, names), rows["w"].to_numpy(), rows["k"].to_numpy(), np.arange(len(rows))
    o, o3, y = rows["o"].to_numpy(), np.stack(rows["o3"]), rows[["y1", "y2", "y3"]].to_numpy()

    def loss(b):
        eta = x @ b
        if name == "multinomial":
            scores = np.pad(eta, ((0, 0), (3 - eta.shape[1], 0))) + o3
            return -w @ special.log_softmax(scores, axis=1)[own, k]
        if name == "mgaussian":
            return w @ ((y - eta - o3) ** 2).sum(axis=1) / 2
        if name in CDFS:
            below = CDFS[name](b[:2] + (eta + o)[:, None])
            return -w @ np.log(np.diff(below, prepend=0, append=1)[own, k])
        if name == "negativebinomial":
            return -w @ stats.nbinom.logpmf(rows["n"], 2, 2 / (2 + np.exp(eta + o)))
        return cox_loss(rows, eta + o, True, "start", "s") if name == "efron" else cox_loss(rows, eta + o, False)

    return loss


def gradient(function, at, step=1e-5):
    """By central differences. The function's own axes come last."""
    nudges = step * np.eye(at.size).reshape(-1, *at.shape)
    slopes = np.array([(function(at + nudge) - function(at - nudge)) / (2 * step) for nudge in nudges])
    return slopes.reshape(*at.shape, *slopes.shape[1:])
