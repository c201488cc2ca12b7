import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyspark import cloudpickle
from scipy import special, stats

from sparkglm import DataError, ParamError, register_family, register_link
from sparkglm.families import registry
from tests.support import assert_same_fit, dataset, fit

LOGLOG = {
    "link": lambda mu: -np.log(-np.log(mu)),
    "inverse": lambda eta: np.exp(-np.exp(-eta)),
    "derivative": lambda eta: np.exp(-eta - np.exp(-eta)),
}
COUNTS = {
    "variance": lambda mu: mu,
    "deviance": lambda y, mu: 2 * (special.xlogy(y, y / mu) - y + mu),
    "links": ["log", "sqrt"],
    "labelRange": (0, np.inf),
}


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(registry, "FAMILIES", dict(registry.FAMILIES))
    monkeypatch.setattr(registry, "_LINKS", dict(registry._LINKS))


def test_loglog_mirrors_cloglog_of_the_other_outcome():
    register_link("loglog", **LOGLOG)
    rows = dataset("MASS/birthwt")
    ours = fit(rows, formula="low ~ lwt + smoke", family="binomial", link="loglog")
    mirror = fit(rows, formula="I(1 - low) ~ lwt + smoke", family="binomial", link="cloglog")
    assert_allclose(ours.coef(), -mirror.coef(), rtol=1e-6)
    assert_allclose(ours.vcov(), mirror.vcov(), rtol=1e-6)
    assert ours.summary.aic == pytest.approx(mirror.summary.aic)


@pytest.mark.parametrize("link", [None, "sqrt"])
@pytest.mark.parametrize(
    ("twin", "options"),
    [
        ("quasipoisson", {}),
        ("poisson", {"estimateDispersion": False, "logDensity": lambda y, mu, phi: stats.poisson.logpmf(y, mu)}),
    ],
)
def test_a_family_written_by_hand_equals_the_built_in_one(twin, options, link):
    register_family("Counts", **COUNTS, **options)
    rows = dataset("MASS/quine").assign(w=lambda d: 1 + d.index % 3)
    params = {"formula": "Days ~ Eth + Age", "link": link, "weightCol": "w"}
    assert_same_fit(fit(rows, family="counts", **params), fit(rows, family=twin, **params))


def test_a_family_carries_its_functions_to_a_process_without_the_registration():
    register_family("counts", **COUNTS)
    shipped = cloudpickle.dumps(registry.build_family(registry.FamilySpec("counts")))
    del registry.FAMILIES["counts"]
    assert_allclose(cloudpickle.loads(shipped).loss(np.array([0.0]), np.log([3.0])), [[6], [3]])


def test_the_label_range_is_enforced():
    register_family("counts", **COUNTS)
    with pytest.raises(DataError, match='family "counts" needs a label of 0 or more, but "y" has 1 row below 0'):
        fit({"y": [1.0, -1, 2]}, formula="y ~ 1", family="counts")


@pytest.mark.parametrize(
    ("register", "name", "functions", "message"),
    [
        (register_link, "logit", LOGLOG, "cannot name a new link"),
        (register_link, "mine", LOGLOG | {"inverse": np.exp}, r"inverse\(link\(mu\)\) should be"),
        (register_link, "mine", LOGLOG | {"derivative": np.exp}, "the slope of inverse"),
        (register_link, "mine", LOGLOG | {"link": "log"}, "link must be a function"),
        (register_family, "Poisson", COUNTS, "cannot name a new family"),
        (register_family, "mine", COUNTS | {"variance": np.square}, "the slope of deviance"),
        (register_family, "mine", COUNTS | {"links": ["lgo"]}, 'link="lgo" is not known'),
        (register_family, "mine", COUNTS | {"labelRange": (1, 0)}, "low < high"),
    ],
)
def test_bad_registrations_are_refused(register, name, functions, message):
    with pytest.raises(ParamError, match=message):
        register(name, **functions)
