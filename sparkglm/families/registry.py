"""Families and links by name."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.data.domain import Domain
from sparkglm.errors import ParamError, listed, suggest
from sparkglm.families.base import Family
from sparkglm.families.binomial import Binomial, QuasiBinomial
from sparkglm.families.cox import Cox
from sparkglm.families.custom import CustomFamily, CustomLink, Elementwise
from sparkglm.families.gaussian import Gaussian
from sparkglm.families.links import BUILT_IN, Link, Softmax, power_link
from sparkglm.families.mgaussian import MultiGaussian
from sparkglm.families.multinomial import Multinomial
from sparkglm.families.negative_binomial import NegativeBinomial
from sparkglm.families.ordinal import Ordinal
from sparkglm.families.power import Gamma, InverseGaussian, Poisson, QuasiPoisson, Tweedie


@dataclass(frozen=True)
class FamilySpec:
    """A family as users name it and as a model saves it. `options` holds the family's own Params that were set."""

    name: str = "gaussian"
    link: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    #: Fields of the family that come from the data, such as the number of classes or an estimate of θ.
    shape: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class FamilyEntry:
    #: Takes the link and the options.
    build: Callable[..., Family]
    #: The default first. None in first place leaves the default to `build`.
    links: tuple[str | None, ...]
    options: tuple[str, ...] = ()


def _tweedie(
    link: Link | None, variancePower: Any = 0.0, linkPower: float | None = None, dispersionMethod: str | None = None
) -> Family:
    fits_power = variancePower == "auto"
    if fits_power:
        if dispersionMethod == "pearson":
            raise ParamError('variancePower="auto" estimates the dispersion by likelihood. Leave dispersionMethod out.')
        # The default link would change with the power.
        variancePower, linkPower = 1.5, 0.0 if link is None and linkPower is None else linkPower
    elif dispersionMethod == "ml" and 0 <= variancePower <= 1:
        raise ParamError(f'dispersionMethod="ml" needs a variancePower above 1 or below 0, not {variancePower:g}.')
    if 0 < variancePower < 1:
        raise ParamError(
            f"variancePower={variancePower:g} is between 0 and 1, where no Tweedie distribution exists. "
            "For amounts with zeros, use a power between 1 and 2."
        )
    if link is not None and linkPower is not None and link != power_link(linkPower):
        raise ParamError(f'link="{link.name}" and linkPower={linkPower:g} name different links. Set only one of them.')
    link = link or power_link(1 - variancePower if linkPower is None else linkPower)
    if variancePower == 0:
        return Gaussian(link, "tweedie")
    return Tweedie(link, float(variancePower), fits_power or dispersionMethod == "ml", fits_power)


def _by_method(kind: type[Gamma | InverseGaussian]) -> Callable[..., Family]:
    return lambda link, dispersionMethod=None: kind(link, fits_dispersion=dispersionMethod == "ml")


def _negative_binomial(link: Link, theta: float | None = None) -> Family:
    return NegativeBinomial(link, theta or 1.0, estimates_theta=theta is None)


_BINARY_LINKS = ("logit", "probit", "cloglog", "cauchit", "log")
_COUNT_LINKS = ("log", "identity", "sqrt", "softplus")

FAMILIES: dict[str, FamilyEntry] = {
    "gaussian": FamilyEntry(Gaussian, ("identity", "log", "inverse")),
    "binomial": FamilyEntry(Binomial, _BINARY_LINKS),
    "quasibinomial": FamilyEntry(QuasiBinomial, _BINARY_LINKS),
    "poisson": FamilyEntry(Poisson, _COUNT_LINKS),
    "quasipoisson": FamilyEntry(QuasiPoisson, _COUNT_LINKS),
    "gamma": FamilyEntry(_by_method(Gamma), ("inverse", "log", "identity"), ("dispersionMethod",)),
    "inversegaussian": FamilyEntry(
        _by_method(InverseGaussian), ("inverse-square", "inverse", "log", "identity"), ("dispersionMethod",)
    ),
    "tweedie": FamilyEntry(
        _tweedie,
        (None, "log", "identity", "inverse", "sqrt", "inverse-square"),
        ("variancePower", "linkPower", "dispersionMethod"),
    ),
    "negativebinomial": FamilyEntry(_negative_binomial, ("log", "identity", "sqrt"), ("theta",)),
    "multinomial": FamilyEntry(Multinomial, ("softmax",), ("grouped",)),
    "ordinal": FamilyEntry(Ordinal, ("logit", "probit", "cloglog")),
    "mgaussian": FamilyEntry(MultiGaussian, ("identity",), ("standardizeResponse",)),
    "cox": FamilyEntry(Cox, ("log",), ("ties",)),
}
_BUILT_IN_FAMILIES = frozenset(FAMILIES)
_LINKS: dict[str, Link] = {**BUILT_IN, "softmax": Softmax()}
_BUILT_IN_LINKS = frozenset(_LINKS)
#: H2O's names for the ordinal links.
_ORDINAL_NAMES = {"ologit": "logit", "oprobit": "probit", "ologlog": "cloglog"}

#: Every Param that belongs to some family.
FAMILY_OPTIONS = tuple(dict.fromkeys(option for entry in FAMILIES.values() for option in entry.options))


def build_family(spec: FamilySpec) -> Family:
    family: Any = _build(spec)
    return replace(family, **{key: tuple(v) if isinstance(v, list) else v for key, v in spec.shape.items()})


def _build(spec: FamilySpec) -> Family:
    name = spec.name.lower()
    if name not in FAMILIES:
        raise ParamError(
            f'family="{spec.name}" is not known. {suggest(name, FAMILIES)} '
            "A family of your own needs sparkglm.register_family first."
        )
    entry = FAMILIES[name]
    for option, value in spec.options.items():
        if option not in entry.options:
            owners = [other for other, candidate in FAMILIES.items() if option in candidate.options]
            raise ParamError(
                f'{option}={value!r} does not apply to family "{name}". Leave it out, or use family {listed(owners)}.'
            )
    link_name = entry.links[0] if spec.link is None else spec.link.lower()
    if link_name is None:
        return entry.build(None, **spec.options)
    link_name = _ORDINAL_NAMES.get(link_name, link_name) if entry.build is Ordinal else link_name
    link = _find_link(link_name)
    # Where a family has one link, its likelihood is written for that one.
    has_one = len(entry.links) == 1 and name in _BUILT_IN_FAMILIES
    if link_name not in entry.links and (link_name in _BUILT_IN_LINKS or has_one):
        raise ParamError(
            f'link="{link_name}" does not go with family "{name}". Choose from {listed(filter(None, entry.links))}.'
        )
    return entry.build(link, **spec.options)


def _find_link(name: str) -> Link:
    if name not in _LINKS:
        raise ParamError(
            f'link="{name}" is not known. {suggest(name, _LINKS)} '
            "A link of your own needs sparkglm.register_link first."
        )
    return _LINKS[name]


def register_link(name: str, *, link: Elementwise, inverse: Elementwise, derivative: Elementwise) -> None:
    """Make a link available by name, to every family.

    Each function maps a NumPy array to one of the same shape: `link` gives η from μ, `inverse` μ from η, and
    `derivative` dμ/dη from η. A model saves the name alone, so register the link again before loading one.
    """
    _check_registration("link", name, _BUILT_IN_LINKS, link=link, inverse=inverse, derivative=derivative)
    with np.errstate(all="ignore"):
        mu = np.array([0.1, 0.3, 0.6, 0.9, 2.0, 20.0])
        eta = np.asarray(link(mu), float)
        step = 1e-6 * np.maximum(np.abs(eta), 1e-3)
        _check_agrees(f'link "{name}": inverse(link(mu))', inverse(eta), np.where(np.isfinite(eta), mu, np.nan))
        slope = (inverse(eta + step) - inverse(eta - step)) / (2 * step)
        _check_agrees(f'link "{name}": derivative(eta), which is the slope of inverse,', derivative(eta), slope)
    _LINKS[name.lower()] = CustomLink(name.lower(), link, inverse, derivative)


def register_family(
    name: str,
    *,
    variance: Elementwise,
    deviance: Callable[[Floats, Floats], Floats],
    links: Sequence[str] = ("identity",),
    labelRange: tuple[float, float] = (-np.inf, np.inf),
    estimateDispersion: bool = True,
    logDensity: Callable[[Floats, Floats, float], Floats] | None = None,
) -> None:
    """Make a family available by name.

    `variance(mu)` is the variance function and `deviance(y, mu)` the unit deviance, both elementwise on NumPy arrays.
    `links` lists the links that suit it, the default first. `labelRange` includes its ends. With
    `logDensity(y, mu, dispersion)` the summary has a log-likelihood, AIC and BIC. A model saves the name alone, so
    register the family again before loading one.
    """
    _check_registration("family", name, _BUILT_IN_FAMILIES, variance=variance, deviance=deviance)
    names = tuple(_find_link(link.lower()).name for link in ([links] if isinstance(links, str) else links))
    low, high = map(float, labelRange)
    if not names or not low < high:
        raise ParamError(f'family "{name}" needs at least one link and a labelRange (low, high) with low < high.')
    start = low if np.isfinite(low) else min(high - 2, 0.0)
    y, mu = start + min(high - start, 2.0) * np.array([[0.2, 0.45, 0.9], [0.4, 0.7, 0.3]])
    with np.errstate(all="ignore"):
        step = 1e-6 * min(high - start, 2.0)
        slope = (deviance(y, mu + step) - deviance(y, mu - step)) / (2 * step)
        what = f'family "{name}": the slope of deviance(y, mu) in mu, which is 2 (mu - y) / variance(mu),'
        _check_agrees(what, slope, 2 * (mu - y) / variance(mu))
    build = partial(
        CustomFamily,
        name=name.lower(),
        variance_of=variance,
        deviance_of=deviance,
        density_of=logDensity,
        domain=Domain(low, high),
        estimates_dispersion=estimateDispersion,
    )
    FAMILIES[name.lower()] = FamilyEntry(build, names)


def _check_registration(kind: str, name: str, reserved: frozenset[str], **functions: object) -> None:
    if not isinstance(name, str) or not name or name.lower() in reserved:
        raise ParamError(f"{name!r} cannot name a new {kind}. Give a name that no built-in {kind} has.")
    for argument, function in functions.items():
        if not callable(function):
            raise ParamError(f'{kind} "{name}": {argument} must be a function of NumPy arrays, not {function!r}.')


def _check_agrees(what: str, given: Floats, wanted: Floats) -> None:
    """Functions that contradict each other would give wrong standard errors in silence."""
    given = given + np.zeros_like(wanted)
    wrong = np.isfinite(wanted) & ~np.isclose(given, wanted, rtol=1e-3, atol=1e-12)
    if wrong.any():
        at = int(np.argmax(wrong))
        raise ParamError(
            f"{what} should be {wanted[at]:.6g} at a trial point, but is {given[at]:.6g}. Check the formulas."
        )
