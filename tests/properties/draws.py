"""Random tables, formulas and families, each with a design matrix and a deviance written apart from the package's."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy import special, stats

from tests.support import fit

#: The mean from η, and η from the mean.
LINKS = {
    "identity": (lambda eta: eta, lambda mu: mu),
    "log": (np.exp, np.log),
    "sqrt": (np.square, np.sqrt),
    "inverse": (np.reciprocal, np.reciprocal),
    "inverse-square": (lambda eta: eta**-0.5, lambda mu: mu**-2.0),
    "logit": (special.expit, special.logit),
    "probit": (stats.norm.cdf, stats.norm.ppf),
    "cloglog": (lambda eta: -np.expm1(-np.exp(eta)), lambda mu: np.log(-np.log1p(-mu))),
}
UNIT_DEVIANCES = {
    "gaussian": lambda y, mu: (y - mu) ** 2,
    "binomial": lambda y, mu: -2 * (special.xlogy(y, mu) + special.xlog1py(1 - y, -mu)),
    "poisson": lambda y, mu: 2 * (special.xlogy(y, y / mu) - y + mu),
    "gamma": lambda y, mu: 2 * (np.log(mu / y) + y / mu - 1),
    "inversegaussian": lambda y, mu: (y - mu) ** 2 / (y * mu**2),
    "tweedie": lambda y, mu: 4 * (np.sqrt(y) - np.sqrt(mu)) ** 2 / np.sqrt(mu),
}
#: The families and links whose deviance is convex in η, and the range of η that gives a valid mean.
RANGES = {
    ("gaussian", "identity"): (-np.inf, np.inf),
    ("binomial", "logit"): (-np.inf, np.inf),
    ("binomial", "probit"): (-np.inf, np.inf),
    ("binomial", "cloglog"): (-np.inf, np.inf),
    ("poisson", "log"): (-np.inf, np.inf),
    ("gamma", "log"): (-np.inf, np.inf),
    ("tweedie", "log"): (-np.inf, np.inf),
    ("binomial", "log"): (-np.inf, 0),
    ("poisson", "identity"): (0, np.inf),
    ("poisson", "sqrt"): (0, np.inf),
    ("gamma", "inverse"): (0, np.inf),
    ("inversegaussian", "inverse-square"): (0, np.inf),
}
TERMS = {
    "x": lambda rows: {"x": rows.x},
    "z": lambda rows: {"z": rows.z},
    "g": lambda rows: {f"g={level}": rows.g == level for level in "bc"},
    "x:z": lambda rows: {"x:z": rows.x * rows.z},
    "I(x^2)": lambda rows: {"I(x^2)": rows.x**2},
}
FORMULAS = [["x"], ["g"], ["x", "z"], ["x", "g"], ["x", "z", "g"], ["x", "z", "x:z"], ["x", "I(x^2)", "g"]]


@dataclass(frozen=True)
class Case:
    family: str
    link: str
    terms: list
    size: int
    strength: float
    weighted: bool
    has_offset: bool
    seed: int
    rows: pd.DataFrame = field(repr=False)

    @property
    def params(self):
        formula = "y ~ " + " + ".join([*self.terms, *["offset(o)"] * self.has_offset])
        link = {"variancePower": 1.5, "linkPower": 0} if self.family == "tweedie" else {"link": self.link}
        return {"formula": formula, "family": self.family, **link, **({"weightCol": "w"} if self.weighted else {})}

    @property
    def design(self):
        columns = {name: values for term in self.terms for name, values in TERMS[term](self.rows).items()}
        return pd.DataFrame({"(Intercept)": np.ones(self.size), **columns}).astype(float)

    def predictor(self, beta):
        return self.design.to_numpy() @ beta + self.rows.o.to_numpy()

    def deviance(self, eta):
        with np.errstate(all="ignore"):
            unit = UNIT_DEVIANCES[self.family](self.rows.y.to_numpy(), LINKS[self.link][0](eta))
        return float(self.rows.w.to_numpy() @ unit)

    def fit(self, rows=None, **params):
        """The model, and what it warned of."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = fit(self.rows if rows is None else rows, **{**self.params, **params})
        return model, [warning.message for warning in caught]


def make_case(family, link, terms, size, strength, weighted, has_offset, seed):
    """The labels never follow the fitted link, so that its optimum often lies on the boundary."""
    random = np.random.default_rng(seed)
    x, z, g = random.normal(size=size), random.exponential(size=size), random.permutation(np.arange(size) % 3)
    signal = strength * (x - 0.5 * np.minimum(z, 3) + 0.6 * (g - 1))
    mean = np.exp(signal / 2)
    y = {
        "gaussian": lambda: signal + random.normal(size=size),
        "binomial": lambda: random.random(size) < special.expit(signal),
        "poisson": lambda: random.poisson(mean),
        "gamma": lambda: random.gamma(3, mean / 3),
        "inversegaussian": lambda: random.wald(mean, 5),
        "tweedie": lambda: random.gamma(2 * random.poisson(mean), 0.5),
    }[family]()
    rows = pd.DataFrame({"y": 1.0 * y, "x": x, "z": z, "g": np.array(list("abc"))[g]})
    rows["w"] = 1.0 * random.integers(1, 5, size) if weighted else 1.0
    rows["o"] = random.uniform(-0.3, 0.3, size) if has_offset else 0.0
    return Case(family, link, terms, size, strength, weighted, has_offset, seed, rows)


def cases(kinds=tuple(RANGES)):
    return st.sampled_from(kinds).flatmap(
        lambda kind: st.builds(
            make_case,
            *map(st.just, kind),
            st.sampled_from(FORMULAS),
            st.sampled_from([60, 150, 400]),
            st.sampled_from([0.3, 1.0, 2.0]),
            st.booleans(),
            st.booleans(),
            st.integers(0, 2**32),
        )
    )


def has_finite_optimum(notes):
    return not any(str(note).startswith("Separation") for note in notes)


def is_on_boundary(notes):
    return any("on the boundary" in str(note) for note in notes)
