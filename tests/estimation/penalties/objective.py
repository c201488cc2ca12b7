"""The penalised objective in plain NumPy, and seeded tables to try it on. Nothing here imports sparkglm."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse, special, stats

#: The mean, and its derivative, from η.
LINKS = {
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, np.exp),
    "sqrt": (np.square, lambda eta: 2 * eta),
    "inverse": (lambda eta: 1 / eta, lambda eta: -1 / eta**2),
    "logit": (special.expit, stats.logistic.pdf),
    "probit": (special.ndtr, stats.norm.pdf),
    "cloglog": (lambda eta: -np.expm1(-np.exp(eta)), lambda eta: np.exp(eta - np.exp(eta))),
}


@dataclass(frozen=True)
class Law:
    family: str
    link: str
    #: The variance is the mean to this power. None for the binomial's.
    power: float | None
    #: The intercept of drawn rows. Above 1, the link needs one to keep the mean in range.
    center: float = 0.3

    @property
    def params(self):
        if self.family == "tweedie":
            return {"family": "tweedie", "variancePower": self.power, "linkPower": 0}
        return {"family": self.family, "link": self.link}

    def mean(self, eta):
        return LINKS[self.link][0](eta)

    def slope(self, y, eta):
        """The derivative of half a row's deviance in η."""
        mu = self.mean(eta)
        return (mu - y) * LINKS[self.link][1](eta) / (mu * (1 - mu) if self.power is None else mu**self.power)

    def deviance(self, y, eta):
        mu, p = self.mean(eta), self.power
        if p is None:
            return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu))
        if p == 1:
            return 2 * special.kl_div(y, mu)
        if p == 2:
            return 2 * (y / mu - 1 - np.log(y / mu))
        return 2 * (y ** (2 - p) / (1 - p) / (2 - p) - y * mu ** (1 - p) / (1 - p) + mu ** (2 - p) / (2 - p))

    def draw(self, random, eta):
        mu = self.mean(eta)
        if self.power is None:
            return (random.random(len(mu)) < mu).astype(float)
        if self.power == 0:
            return mu + random.normal(0, 0.5, len(mu))
        if self.power < 2:
            counts = random.poisson(mu).astype(float)
            return counts if self.power == 1 else random.gamma(2 * counts, 0.5)
        return random.gamma(8, mu / 8)


LAWS = {
    "gaussian": Law("gaussian", "identity", 0),
    "gaussian-log": Law("gaussian", "log", 0),
    "binomial": Law("binomial", "logit", None),
    "probit": Law("binomial", "probit", None),
    "cloglog": Law("quasibinomial", "cloglog", None, -0.5),
    "poisson": Law("poisson", "log", 1),
    "poisson-sqrt": Law("quasipoisson", "sqrt", 1, 4),
    "gamma": Law("gamma", "inverse", 2, 4),
    "gamma-log": Law("gamma", "log", 2),
    "inversegaussian": Law("inversegaussian", "log", 3),
    "tweedie": Law("tweedie", "log", 1.5),
}
NUMBERS = ["a", "b", "c", "d", "e"]
FORMULA = "y ~ a + b + c + d + e + g"


def draw_rows(law, seed=0, size=300):
    """Correlated columns on unlike scales, of which d and e are noise; a factor g, a weight w, an offset o, a fold."""
    random = np.random.default_rng(seed)
    z = 0.8 * random.normal(size=(size, 5)) + 0.6 * random.normal(size=(size, 1))
    level, offset = random.integers(3, size=size), random.uniform(-0.2, 0.2, size)
    eta = law.center + z @ [0.45, -0.35, 0.2, 0, 0] + np.array([-0.3, 0, 0.3])[level] + offset
    rows = pd.DataFrame(z * [1, 10, 0.1, 1, 3] + [0, 5, 0.1, -1, 0], columns=NUMBERS)
    others = {"g": np.array(["p", "q", "r"])[level], "w": random.uniform(0.2, 3, size), "o": offset}
    return rows.assign(**others, fold=random.integers(4, size=size), y=law.draw(random, eta))


def sparse_column(matrix):
    """Sparse vectors, as Spark stores them."""
    matrix = sparse.csr_matrix(matrix)
    rows, width = matrix.shape
    lists = [pa.ListArray.from_arrays(matrix.indptr, values) for values in (matrix.indices, matrix.data)]
    heads = [pa.array(np.zeros(rows, np.int8)), pa.array(np.full(rows, width, np.int32))]
    return pa.StructArray.from_arrays([*heads, *lists], ["type", "size", "indices", "values"])


class Objective:
    """Σ w deviance / (2 Σ w) + λ Σ f (α |b| + (1 − α) b² / 2), with b = β × scale, from a stage's Params."""

    def __init__(self, law, rows, params, x=None, names=None):
        """With no matrix `x`, the columns are those of FORMULA."""
        if x is None:
            frame = pd.get_dummies(rows[[*NUMBERS, "g"]], prefix_sep="=", dtype=float)
            x, names = frame.to_numpy(), list(frame.columns)
        self.law, self.x, self.y = law, x, np.asarray(rows["y"], float)
        self.names = names or [f"x{j}" for j in range(x.shape[1])]
        self.has_intercept = params.get("fitIntercept", True)
        self.weight = np.asarray(rows[params["weightCol"]]) if "weightCol" in params else np.ones(len(self.y))
        self.offset = np.asarray(rows[params["offsetCol"]]) if "offsetCol" in params else 0.0
        self.share = self.weight / self.weight.sum()
        squares = x.power(2) if sparse.issparse(x) else x**2
        self.deviation = np.sqrt(squares.T @ self.share - (x.T @ self.share) ** 2)
        is_level = np.array(["=" in name for name in self.names])
        self.scale = np.where(~is_level & params.get("standardization", True), self.deviation, 1)
        factors = self._by_name(params.get("penaltyFactors"), 1.0)
        self.lower = self._by_name(params.get("lowerBounds"), 0 if params.get("nonNegative") else -np.inf)
        self.upper = self._by_name(params.get("upperBounds"), np.inf)
        excluded = np.isinf(factors)
        factors[excluded], self.lower[excluded], self.upper[excluded] = 1, 0, 0
        self.factors = factors / factors.mean()

    def _by_name(self, given, default):
        given = given or {}
        return np.array([given.get(name, given.get(name.split("=")[0], default)) for name in self.names], float)

    def eta(self, model):
        return model.intercept + self.x @ model.coefficients.toArray() + self.offset

    def mean_deviance(self, model):
        return self.share @ self.law.deviance(self.y, self.eta(model))

    def largest_lambda(self, alpha):
        """For a model with an intercept, no offset, no bounds and no free column, whose null mean is the mean label."""
        assert self.law.link in ("identity", "logit") or (self.law.link, self.law.power) == ("log", 1)
        pull = np.abs(self.x.T @ (self.share * (self.y - self.share @ self.y)))
        return np.max(pull / self.scale / self.factors) / alpha

    def violation(self, model, lam, alpha):
        """How far zero lies from the subdifferential, at worst, for a column of deviation 1."""
        beta = model.coefficients.toArray()
        assert (beta >= self.lower).all() and (beta <= self.upper).all()
        assert self.has_intercept or model.intercept == 0
        slopes = self.share * self.law.slope(self.y, self.eta(model))
        strength = lam * self.factors * self.scale
        smooth = self.x.T @ slopes + (1 - alpha) * strength * self.scale * beta
        rising = smooth + alpha * strength * np.where(beta >= 0, 1, -1)
        falling = -smooth + alpha * strength * np.where(beta <= 0, 1, -1)
        gain = np.maximum(np.where(beta < self.upper, -rising, 0), np.where(beta > self.lower, -falling, 0))
        varies = self.deviation > 0
        return max(np.max(gain[varies] / self.deviation[varies]), abs(slopes.sum()) * self.has_intercept)


def assert_optimal(model, objective, tolerance=1e-5):
    """Every model of the path has converged, meets the KKT conditions, and reports its own deviance."""
    path = model.path()
    assert path.converged.all()
    for lam, alpha, nonzero in zip(path["lambda"], path.alpha, path.nonzero, strict=True):
        one = model.at(lam, alpha=alpha)
        assert objective.violation(one, lam, alpha) < tolerance, (lam, alpha)
        assert nonzero == np.count_nonzero(one.coefficients.toArray())
        deviance = objective.mean_deviance(one) * objective.weight.sum()
        np.testing.assert_allclose(one.summary.deviance, deviance, rtol=1e-6)
