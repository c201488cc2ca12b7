"""Inverse links in SQL. Each writes η once, since it can be very long."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from sparkglm.arrays import Floats
from sparkglm.errors import ParamError
from sparkglm.expressions.dialects import Dialect, polynomial
from sparkglm.families.links import Cauchit, Cloglog, Link, Log, Logit, Power, Probit, Softplus

# The scale that maps |η| to (−1, 1), and the degree, at which the series for the normal tail has 14 digits.
_TAIL_SCALE, _TAIL_DEGREE = 5.0, 22


def inverse_link(dialect: Dialect, link: Link, eta: str) -> str:
    if type(link) not in _INVERSES:
        raise ParamError(
            f'link="{link.name}" is Python code, which has no SQL. Use toSQL(output="linkPrediction"), and apply '
            "the link's inverse to that."
        )
    return _INVERSES[type(link)](dialect, link, eta)


def complement(dialect: Dialect, link: Link, eta: str) -> str:
    """1 − μ, which keeps its digits where μ rounds to 1."""
    if type(link) in (Logit, Probit, Cauchit):
        return inverse_link(dialect, link, f"(-{eta})")
    if type(link) is Cloglog:
        return dialect.exp(f"-{_rate(dialect, eta)}")
    if type(link) is Log:
        return _one_minus_exp(dialect, f"(-{eta})")
    return f"(1 - {inverse_link(dialect, link, eta)})"


def truncated_mean(dialect: Dialect, eta: str, least: float, theta: float | None) -> str:
    """μ / (1 − P(0)), for a Poisson or, with θ, a negative binomial count. log μ is η, but at least `least`."""

    def log1p(x: str) -> str:
        return f"CASE WHEN {x} < 1e-5 THEN {x} * (1 - {x} / 2) ELSE ln(1 + {x}) END"

    def of_mean(names: Sequence[str]) -> str:
        mu, size = names[0], dialect.constant(theta or 1.0)
        zero_loss = mu if theta is None else f"({size} * {log1p(f'({mu} / {size})')})"
        return f"({mu} / {_one_minus_exp(dialect, zero_loss)})"

    return dialect.let([dialect.exp(f"greatest({eta}, {dialect.constant(least)})")], of_mean, "sparkglm_mean")


def _of(dialect: Dialect, value: str, body: Callable[[str], str]) -> str:
    return dialect.let([value], lambda names: body(names[0]), "sparkglm_eta")


@cache
def _tail_series() -> Floats:
    """In t = (z − s) / (z + s), the polynomial for (z + s) exp(z² / 2) Φ(−z), which is smooth on [−1, 1]."""

    def scaled(t: Any) -> Any:
        z = _TAIL_SCALE * (1 + t) / (1 - t)
        return (z + _TAIL_SCALE) * special.erfcx(z / math.sqrt(2)) / 2

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, _TAIL_DEGREE))


def _probit(dialect: Dialect, link: Link, eta: str) -> str:
    """None of Spark, DuckDB and PostgreSQL 15 has the error function."""
    scale = dialect.constant(_TAIL_SCALE)

    def signed(names: Sequence[str]) -> str:
        above, z, t = names
        tail = f"{dialect.exp(f'-{z} * {z} / 2')} * {polynomial(dialect, t, _tail_series())} / ({z} + {scale})"
        return f"({above} + (1 - 2 * {above}) * {tail})"

    def parts(e: str) -> str:
        z = f"least(abs({e}), 40)"
        above = dialect.as_double(f"CASE WHEN {e} > 0 THEN 1 ELSE 0 END")
        return dialect.let([above, z, f"({z} - {scale}) / ({z} + {scale})"], signed, "sparkglm_tail")

    return _of(dialect, eta, parts)


def _rate(dialect: Dialect, eta: str) -> str:
    return dialect.exp(f"least({eta}, 700)")


def _one_minus_exp(dialect: Dialect, rate: str) -> str:
    """1 − exp(−r) as tanh(r / 2) (1 + exp(−r)), which keeps its digits for a small r."""
    return _of(dialect, rate, lambda r: f"tanh({r} / 2) * (1 + {dialect.exp(f'-{r}')})")


def _softplus(dialect: Dialect, link: Link, eta: str) -> str:
    """log(1 + u) as 2 atanh(u / (u + 2)), which keeps its digits for a small u."""

    def body(e: str) -> str:
        u = dialect.exp(f"-abs({e})")
        return f"greatest({e}, 0) + 2 * atanh({u} / ({u} + 2))"

    return _of(dialect, eta, body)


def _power(dialect: Dialect, link: Power, eta: str) -> str:
    exponent = 1 / link.power
    if exponent > 0 and exponent.is_integer():
        return eta if exponent == 1 else f"power({eta}, {dialect.constant(exponent)})"

    def body(e: str) -> str:
        pole = f"WHEN {e} = 0 THEN {dialect.double(math.inf if exponent < 0 else 0)}"
        negative = "" if exponent.is_integer() else f" WHEN {e} < 0 THEN {dialect.double(math.nan)}"
        return f"CASE {pole}{negative} ELSE power({e}, {dialect.constant(exponent)}) END"

    return _of(dialect, eta, body)


_INVERSES: dict[type, Callable[[Dialect, Any, str], str]] = {
    Log: lambda dialect, link, eta: dialect.exp(eta),
    Logit: lambda dialect, link, eta: dialect.logistic(eta),
    Cauchit: lambda dialect, link, eta: f"(atan2(1, -({eta})) / pi())",
    Probit: _probit,
    Cloglog: lambda dialect, link, eta: _one_minus_exp(dialect, _rate(dialect, eta)),
    Softplus: _softplus,
    Power: _power,
}
