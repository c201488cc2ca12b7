import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparkglm import DataError, DataWarning, ParamError, SparkGLMError, anova
from tests.inference.models import R, assert_named, claims, model_of, rows_of
from tests.support import fit, table

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")
ADDITIVE = "Price ~ Type + Origin + Horsepower + Weight"


@pytest.mark.parametrize("name", R["glm"])
def test_drop_terms_is_drop1(name):
    model, want = model_of(name), R["glm"][name]
    got = model.dropTerms(table(rows_of(name)))
    for column in ("df", "deviance", "pValue", *["aic"] * (name not in ("quasi", "negbin"))):
        assert_named(got[column], want[column], rel=1e-4 if column == "pValue" else 1e-6)
    if want["fValue"]:
        assert_named(model.dropTerms(table(rows_of(name)), test="F").pValue, want["fValue"], rel=1e-4)


@pytest.mark.parametrize("name", R["dropped"])
def test_drop_terms_of_other_models(name):
    assert_named(model_of(name).dropTerms(table(rows_of(name))).pValue, R["dropped"][name], rel=1e-4)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize(
    ("terms", "params"),
    [
        (["x", "I(x + 1e-5 * z)", "h", "I(2 * x)"], {}),
        (["x", "I(y == 0 & z > 1)", "h"], {}),
        (["x", "g", "h"], {"absorb": "g"}),
        (["x", "h"], {"foldCol": "fold", "validationIndicatorCol": "held"}),
        (["h", "s(x, sp=9)", "s(z, sp=2)"], {"estimator": "GAM"}),
    ],
)
def test_drop_terms_equals_refits(terms, params):
    rows, params = claims(900).assign(held=lambda d: d.w == 1), {"family": "poisson", **params}
    model = fit(rows, formula="y ~ " + " + ".join(terms), **params)
    params.pop("absorb", None)
    refits = [fit(rows, formula="y ~ " + " + ".join(t for t in terms if t != term), **params) for term in terms]
    got = model.dropTerms(table(rows))
    assert_allclose(got.deviance, [refit.summary.deviance for refit in refits], rtol=1e-7)
    assert_allclose(got.df, [model.summary.edf - refit.summary.edf for refit in refits], atol=1e-6)


def test_drop_terms_refuses_other_rows():
    rows = claims(200)
    model = fit(rows, formula="y ~ x + h")
    with pytest.raises(DataError, match="199 rows to use, where the fit had 200"):
        model.dropTerms(table(rows[1:]))
    with pytest.raises(DataError, match="gives a deviance of"):
        model.dropTerms(table(claims(200, seed=1)))
    with pytest.raises(SparkGLMError, match="penalised"):
        fit(rows, formula="y ~ x", regParam=1).dropTerms(table(rows))


@pytest.mark.parametrize(
    ("case", "name", "label", "middle", "test"),
    [
        ("gamma", "gamma", "Volume", "Girth", None),
        ("chi", "gamma", "Volume", "Girth", "LRT"),
        ("probit", "probit", "cbind(Menarche, Total - Menarche)", "Age", None),
        ("negbin", "negbin", "Days", "Eth", None),
    ],
)
def test_anova_is_rs(case, name, label, middle, test):
    models = [*(model_of(name, formula=f"{label} ~ {terms}") for terms in ("1", middle)), model_of(name)]
    want = list(R["anova"][case].values())
    assert_allclose(anova(*models, test=test).pValue[1:], want, rtol=1e-4)
    assert_allclose(anova(*models[::-1], test=test).pValue[1:], want[::-1], rtol=1e-4)


def test_anova_refuses_what_cannot_be_compared():
    rows = claims(200)
    small = fit(rows, formula="y ~ x")
    for other, params, error, message in [
        (rows[1:], {}, DataError, "different rows: 200 and 199"),
        (claims(200, seed=1), {}, DataError, "different rows"),
        (rows, {"weightCol": "w"}, DataError, "different rows, labels or weights"),
        (rows.assign(x=rows.x + 1), {}, DataError, 'distribution of "x"'),
        (rows, {"family": "poisson"}, ParamError, "differ in family"),
        (rows, {"regParam": 1}, SparkGLMError, "Model 2 cannot be tested"),
    ]:
        with pytest.raises(error, match=message):
            anova(small, fit(other, formula="y ~ x + z", **params))
    with pytest.warns(DataWarning, match='only the smaller uses "x"'):
        anova(small, fit(rows, formula="y ~ z + h"))
    with pytest.raises(ParamError, match="two or more"):
        anova(small)


def test_wald_tests_vif_and_the_overall_test_agree_with_car():
    model = model_of("gaussian", formula=ADDITIVE)
    assert_named(model.vif().vif, R["vif"])
    assert_named(model.termTests().pValue, R["wald"]["gaussian"])
    assert_named(model_of("gaussian", formula=ADDITIVE, covariance="HC3").termTests().pValue, R["wald"]["robust"])
    assert_named(model_of("cox").termTests().pValue, R["wald"]["cox"], rel=1e-4)
    assert_allclose(model.overallTest()[["statistic", "df"]], R["overall"])
    with pytest.raises(SparkGLMError, match="aliased"):
        model_of("aliased").vif()


def test_importance_is_the_size_of_the_standardized_coefficient():
    rows = claims(500)
    model = fit(rows, formula="y ~ z + x")
    want = np.abs(
        np.linalg.lstsq(np.c_[np.ones(500), rows[["x", "z"]] / rows[["x", "z"]].std()], rows.y, rcond=None)[0][1:]
    )
    got = model.importance()
    assert list(got.index) == ["x", "z"]
    assert_allclose(got[["importance", "relative", "share"]].T, [want, want / want[0], want / want.sum()])


def inflation(column, others):
    """1 / (1 − R²) of one column on the others."""
    others = np.c_[np.ones(len(column)), others].astype(float)
    return np.var(column) / np.var(column - others @ np.linalg.lstsq(others, column, rcond=None)[0])


@pytest.mark.parametrize("formula", ["y ~ x + g + h + z", "y ~ 0 + g + x + h", "y ~ g"])
def test_vif_counts_the_absorbed_levels(formula):
    rows = claims(600, 8).assign(x=lambda d: d.x + d.g.str[1:].astype(int))
    params = {"formula": formula, "family": "poisson", "weightCol": "w"}
    got, want = fit(rows, absorb="g", **params).vif(), fit(rows, **params).vif()
    assert list(got.index) == list(want.index)
    assert_allclose(got, want, rtol=1e-6)


def test_vif_counts_the_smooths():
    rows = claims(400).assign(z=lambda d: np.abs(d.x - 5) + 0.1 * d.z)
    knots = [float(rows.x.min()), 4.0, 5.0, 6.0, float(rows.x.max())]
    model = fit(rows, estimator="GAM", formula=f'y ~ z + w + s(x, bs="tent", knots={knots}, sp=0)')
    tents = np.transpose([np.interp(rows.x, knots, unit) for unit in np.eye(5)[1:]])
    want = [inflation(rows.z, np.c_[rows.w, tents]), inflation(rows.w, np.c_[rows.z, tents])]
    assert_allclose(model.vif().vif, want, rtol=1e-6)


def test_vif_of_a_vector_is_by_element():
    rows = claims(200)
    values = np.c_[rows.x, rows.z, rows.x + rows.exposure]
    model = fit(rows.assign(features=list(values)), labelCol="y")
    assert list(model.vif().index) == list(model.coef().index[1:])
    assert_allclose(model.vif().vif, [inflation(values[:, j], np.delete(values, j, 1)) for j in range(3)])


def test_no_likelihood_ratio_with_a_coefficient_on_its_bound():
    rows = claims(300)
    null, held = fit(rows, formula="y ~ 1"), fit(rows, formula="y ~ x + z", upperBounds={"x": 0.01})
    for test in (held.overallTest, lambda: anova(null, held)):
        with pytest.raises(SparkGLMError, match='"x" on a bound'):
            test()
    loose = fit(rows, formula="y ~ x + z", upperBounds={"x": 100})
    assert ["Overall test" in str(model.summary) for model in (held, loose)] == [False, True]
    assert_allclose(loose.overallTest(), fit(rows, formula="y ~ x + z").overallTest())


def test_a_saturated_gaussian_model_has_no_tests():
    rows = claims(3)
    model = fit(rows, formula="exposure ~ x + z")
    assert model.dropTerms(table(rows)).pValue.isna().all()
    for method in (model.vif, lambda: model.looScore(table(rows))):
        with pytest.raises(DataError, match="fits every row exactly"):
            method()


@pytest.mark.parametrize("spread", [0, 1e-3])
def test_the_training_rows_are_known_when_the_label_barely_varies(spread):
    rows = claims(300, 6).assign(y=lambda d: 3e9 + spread * d.y)
    got = fit(rows, formula="y ~ x + h").dropTerms(table(rows))
    want = [fit(rows.assign(y=rows.y - 3e9), formula=f"y ~ {term}").summary.deviance for term in "hx"]
    assert_allclose(got.deviance, want, rtol=1e-3, atol=300 * np.spacing(3e9) ** 2)


@pytest.mark.filterwarnings("error")
def test_anova_warns_of_an_interaction_that_the_larger_model_lacks():
    rows = claims(200)
    small = fit(rows, formula="y ~ x * z + h")
    with pytest.warns(DataWarning, match='only the smaller has "x:z"'):
        anova(small, fit(rows, formula="y ~ x * h + z"))
    assert anova(small, fit(rows, formula="y ~ x + z + I(x * z) + h + w")).df[2] == 1
