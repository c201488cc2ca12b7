"""Zero-inflated and hurdle models, against pscl and against likelihoods written out with scipy."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import sparkglm
from sparkglm.errors import DataError, FormulaError, ParamError, SeparationWarning, SparkGLMError
from sparkglm.ml.stages import estimator_for
from tests.support import assert_same_fit, dataset, fit

PSCL = json.loads(Path(__file__).with_name("two_part.json").read_text())
SHOWN = [0, 1, 2, 3, 396, 397, 398, 399]
MODELS = {
    "plain": {"formula": "art ~ fem + kid5 + ment"},
    "weighted": {"formula": "art ~ fem * kid5", "zeroFormula": "~ ment + mar:ment + offset(phd / 5)"}
    | {"weightCol": "w", "exposureCol": "t"},
}
KINDS = [(family, zeros) for family in ("poisson", "negativebinomial") for zeros in ("inflated", "hurdle")]
KINDS.append(("gamma", "hurdle"))
PARTS = {"formula": "y ~ x + z", "zeroFormula": "~ z + u"}


@pytest.fixture(scope="module")
def articles():
    rows = dataset("pscl/bioChemists")
    return rows.assign(w=1 + (rows.index + 1) % 3, t=1 + (rows.index + 1) % 4 / 2)


def draw(family, zeros, size=1500, bend=0.0):
    rng = np.random.default_rng(1)
    x, z, u = rng.normal(size=(3, size))
    mu, p = np.exp(1 + 0.4 * x + bend * np.sin(2 * x)), special.expit(-0.3 + 0.8 * z + 2 * bend * np.cos(2 * u))
    y = {
        "poisson": rng.poisson(mu),
        "negativebinomial": rng.poisson(rng.gamma(3, mu / 3)),
        "gamma": rng.gamma(3, mu / 3),
    }[family]
    y = y * (rng.random(size) < (p if zeros == "hurdle" else 1 - p))
    return pd.DataFrame(
        {"y": y, "x": x, "z": z, "u": u, "g": rng.choice(list("abc"), size), "fold": np.arange(size) % 3}
    )


def log_density(family, zeros, y, eta, logit, size):
    mu, p = np.exp(eta), special.expit(logit)
    if family == "gamma":
        return np.where(
            y > 0, np.log(p) + stats.gamma.logpdf(np.where(y > 0, y, 1), size, scale=mu / size), np.log1p(-p)
        )
    law, given = (stats.poisson, (mu,)) if family == "poisson" else (stats.nbinom, (size, size / (size + mu)))
    if zeros == "inflated":
        return np.log(p * (y == 0) + (1 - p) * law.pmf(y, *given))
    return np.where(y > 0, np.log(p) + law.logpmf(y, *given) - np.log1p(-law.pmf(0, *given)), np.log1p(-p))


def densities(family, zeros, rows):
    """Of the model `PARTS`, from its six coefficients and the log of θ or of the shape."""
    y, x, z, u = (rows[name].to_numpy() for name in "yxzu")
    return lambda b: log_density(family, zeros, y, b[0] + b[1] * x + b[2] * z, b[3] + b[4] * z + b[5] * u, np.exp(b[6]))


def estimates(model):
    size = np.nan_to_num(np.fmax(model.summary.theta, model.summary.shape), nan=1)
    return np.r_[model.coef(), np.log(size)]


def slopes(function, point, step=1e-5):
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


@pytest.mark.parametrize("case", PSCL)
def test_pscl(articles, case):
    (family, zeros, name), want = case.replace("negbin", "negativebinomial").split(), PSCL[case]
    model = fit(articles, family=family, zeros=zeros, countPredictionCol="count", **MODELS[name])
    assert_allclose(model.coef(), want["coef"], rtol=1e-4, atol=1e-5)
    # pscl differences the gradient for its Hessian.
    assert_allclose(model.coefTable()["stdError"], want["se"], rtol=1e-3)
    assert_allclose([model.summary.logLikelihood, model.summary.aic], [want["logLik"], want["aic"]], rtol=1e-9)
    if family != "poisson":
        assert_allclose([model.summary.theta, model.summary.thetaStdError], [want["theta"], want["thetaSe"]], rtol=1e-3)
    shown = model.diagnose(articles.iloc[SHOWN])
    for column, key in (("prediction", "mean"), ("count", "count"), ("pearsonResidual", "pearson")):
        assert_allclose(shown[column], want[key], rtol=1e-4)
    if family == "poisson":
        robust = fit(articles, family=family, zeros=zeros, covariance="HC0", **MODELS[name])
        assert_allclose(robust.coefTable()["stdError"], want["hc0"], rtol=2e-3)


@pytest.mark.parametrize("zeros", ["inflated", "hurdle"])
def test_theta_is_found_together_with_the_coefficients_in_few_passes(zeros):
    rows = draw("negativebinomial", zeros)
    model = fit(rows, family="negativebinomial", zeros=zeros, driverRows=0, **PARTS)
    each = densities("negativebinomial", zeros, rows)
    best = optimize.minimize(lambda b: -each(b).sum(), np.zeros(7), jac="3-point", tol=1e-7)
    assert_allclose(estimates(model), best.x, atol=1e-6)
    assert model.summary.numPasses <= 32


def test_gamma_hurdle_against_an_optimiser():
    rows = draw("gamma", "hurdle")
    model, each = fit(rows, family="gamma", zeros="hurdle", **PARTS), densities("gamma", "hurdle", rows)
    best = optimize.minimize(lambda b: -each(b).sum(), np.zeros(7), jac="3-point", tol=1e-7)
    assert_allclose(estimates(model), best.x, atol=1e-6)
    assert_allclose([model.summary.logLikelihood, model.summary.aic], [-best.fun, 2 * best.fun + 14], rtol=1e-10)
    hessian = slopes(lambda b: slopes(lambda c: -each(c).sum(), b, 1e-4), best.x, 1e-4)
    assert_allclose(model.coefTable()["stdError"], np.sqrt(np.diag(np.linalg.inv(hessian)))[:6], rtol=1e-5)
    assert list(model.coef().index) == ["(Intercept)", "x", "z", "zero.(Intercept)", "zero.z", "zero.u"]


@pytest.mark.parametrize(("family", "zeros"), KINDS)
def test_elastic_net_against_an_optimiser(family, zeros):
    rows = draw(family, zeros, 600)
    model = fit(rows, family=family, zeros=zeros, regParam=0.05, elasticNetParam=0.7, **PARTS)
    each, scales = (
        densities(family, zeros, rows),
        np.r_[0, rows[["x", "z"]].std(ddof=0), 0, rows[["z", "u"]].std(ddof=0), 0],
    )

    def objective(halves):
        b = halves[:7] - halves[7:]
        return -each(b).mean() + 0.05 * (0.7 * np.tile(scales, 2) @ halves + 0.15 * np.sum((scales * b) ** 2))

    best = optimize.minimize(objective, np.zeros(14), bounds=[(0, None)] * 14, tol=1e-14).x
    # A penalised fit takes θ to three digits.
    assert_allclose(estimates(model), best[:7] - best[7:], atol=1e-3)
    assert (model.coef() == 0).tolist() == (np.abs(best[:7] - best[7:]) < 1e-8)[:6].tolist()


@pytest.mark.parametrize("zeros", ["inflated", "hurdle"])
def test_a_path_starts_at_the_null_model_and_its_folds_are_fits(zeros):
    rows = draw("poisson", zeros, 600)
    params = {"family": "poisson", "zeros": zeros, "elasticNetParam": 1.0, **PARTS}
    model = fit(rows, lambdaSearch=True, nLambdas=8, foldCol="fold", **params)
    null, top = fit(rows, formula="y ~ 1", family="poisson", zeros=zeros), model.path()["lambda"][0]
    assert_allclose(model.at(top).coef().iloc[[0, 3]], null.coef(), rtol=1e-6)
    assert_allclose(model.summary.nullDeviance, null.summary.deviance)
    assert_allclose(
        top,
        np.abs(
            slopes(densities("poisson", zeros, rows), estimates(model.at(top))).mean(axis=1)[[1, 2, 4, 5]]
            / rows[["x", "z", "z", "u"]].std(ddof=0)
        ).max(),
        rtol=1e-5,
    )
    folds = (fit(rows[rows.fold != k], regParam=model.summary.chosenLambda, **params) for k in range(3))
    held_out = sum(own.evaluate(rows[rows.fold == k]).deviance for k, own in enumerate(folds))
    assert_allclose(model.summary.cvMean, held_out / 600, rtol=1e-5)


@pytest.mark.parametrize(("family", "zeros"), KINDS)
def test_evaluation_and_exports(family, zeros):
    duckdb, rows = pytest.importorskip("duckdb"), draw(family, zeros, 400)
    formulas = {"formula": "y ~ x + g + offset(u / 9)", "zeroFormula": "~ z * g + offset(u / 9)"}
    outputs = {"countPredictionCol": "countPrediction", "zeroPredictionCol": "zeroPrediction"}
    model = fit(rows, family=family, zeros=zeros, linkPredictionCol="link", **formulas, **outputs)
    scored, summary = model.diagnose(rows), model.summary
    eta, size = np.array(scored["link"].tolist()).T, np.exp(estimates(model)[-1])
    assert_allclose(summary.logLikelihood, log_density(family, zeros, rows["y"].to_numpy(), *eta, size).sum())
    assert_allclose(model.evaluate(rows).logLikelihood, summary.logLikelihood)
    assert_allclose(np.sum(scored["devianceResidual"] ** 2), summary.deviance)
    assert_allclose(scored["zeroPrediction"], special.expit(eta[1]))
    rmse = np.sqrt(np.mean((rows["y"] - scored["prediction"]) ** 2))
    assert_allclose(summary.metrics().loc["rmse", "training"], rmse)
    new = rows.assign(x=np.r_[np.nan, -60, -200, rows["x"][3:]])
    scorer, scored = sparkglm.Scorer.fromJSON(model.toJSON()), model.transform(new)
    for name in ("prediction", "countPrediction", "zeroPrediction"):
        assert_allclose(scorer.predict(new, name), scored[name].astype(float))
        in_sql = duckdb.from_df(new).project(f"{model.toSQL('duckdb', name)} AS value").df()["value"]
        assert_allclose(in_sql, scored[name].astype(float), rtol=1e-9)


@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_the_hurdles_deviance_is_against_the_best_truncated_mean(family):
    rows = draw(family, "hurdle", 300)
    summary = fit(rows, family=family, zeros="hurdle", **PARTS).summary

    def best(y):
        loss = lambda eta: -log_density(family, "hurdle", y, eta, 30.0, summary.theta)  # noqa: E731
        return -optimize.minimize_scalar(loss, bounds=(-3, 5), method="bounded").fun if y > 1 else 0.0

    saturated = sum(times * best(y) for y, times in rows["y"].value_counts().items())
    assert_allclose(summary.deviance, 2 * (saturated - summary.logLikelihood))


def test_a_gamma_hurdles_smooths_are_those_of_two_separate_models():
    rows = draw("gamma", "hurdle", bend=0.5)
    params = {"formula": "y ~ g + s(x)", "zeroFormula": "~ z + s(u, k=8) + s(x, k=5)"}
    assert isinstance(estimator_for({"formula": "y ~ g", "zeroFormula": "~ s(u)"}), sparkglm.GAM)
    model = fit(rows, estimator="GAM", family="gamma", zeros="hurdle", zeroPredictionCol="p", **params)
    assert list(model.smoothTable().index) == ["s(x)", "zero.s(u)", "zero.s(x)"]
    zero = fit(rows, estimator="GAM", family="binomial", formula="I(y > 0) ~ z + s(u, k=8) + s(x, k=5)")
    assert_allclose(model.transform(rows)["p"], zero.transform(rows)["prediction"], atol=1e-3)
    ours, theirs = model.partialEffect("zero.s(u)", points=5), zero.partialEffect("s(u)", points=5)
    assert_allclose(ours, theirs, atol=5e-3)
    grid = np.linspace(-1.5, 1.5, 7)
    curve = model.partialEffect("s(x)", at=grid)["effect"] - 0.4 * grid - 0.5 * np.sin(2 * grid)
    assert np.ptp(curve) < 0.2


@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_unpenalised_smooths_are_splines(family):
    rows, knots = draw(family, "inflated", bend=0.4), "c(-1, 0, 1)"
    rows = rows.assign(x=rows["x"].clip(-2, 2), u=rows["u"].clip(-2, 2))
    smooth = "s({}, knots=c(-2, -1, 0, 1, 2), sp=0)".format
    params = {"family": family, "zeros": "inflated"}
    model = fit(rows, estimator="GAM", formula=f"y ~ {smooth('x')}", zeroFormula=f"~ z + {smooth('u')}", **params)
    plain = fit(rows, formula=f"y ~ ns(x, knots={knots})", zeroFormula=f"~ z + ns(u, knots={knots})", **params)
    assert_allclose(model.summary.aic, plain.summary.aic)
    assert_allclose(
        model.coefTable().loc["zero.z"][:2].astype(float), plain.coefTable().loc["zero.z"][:2].astype(float), rtol=1e-5
    )


def test_a_column_is_aliased_only_within_its_part():
    rows = draw("poisson", "inflated").eval("twice = 2 * z + 1e6")
    params = {"family": "poisson", "zeros": "inflated"}
    model = fit(rows, formula="y ~ x + z + twice", zeroFormula="~ twice + u", **params)
    assert list(model.coef()[model.coef().isna()].index) == ["twice"]
    assert_allclose(model.summary.aic, fit(rows, **params, **PARTS).summary.aic)


@pytest.mark.parametrize(("family", "zeros"), KINDS)
def test_blocks_frequencies_and_large_exposures_change_nothing(family, zeros):
    rows, params = draw(family, zeros, 500), {"family": family, "zeros": zeros, **PARTS}
    want = fit(pd.concat([rows, rows]), **params)
    assert_same_fit(fit(rows.assign(n=2), frequencyCol="n", driverRows=0, block_rows=200, **params), want, rtol=1e-5)
    for exposure in (1e-6, 1e6) if family != "negativebinomial" else ():
        model = fit(rows.assign(n=2, t=exposure), frequencyCol="n", exposureCol="t", **params)
        assert_allclose(
            [model.summary.aic, model.summary.nullDeviance], [want.summary.aic, want.summary.nullDeviance], rtol=1e-6
        )


@pytest.mark.parametrize("params", [{}, {"regParam": 0.01}, {"zeroFormula": "~ z"}, {"family": "negativebinomial"}])
def test_warns_when_the_zero_part_runs_off(params):
    rows = draw("negativebinomial", "inflated", 800)
    rows["y"] = np.random.default_rng(0).negative_binomial(2, 0.4, 800)
    rows = rows[(rows["y"] > 0) | (rows.index % 8 == 0)]
    with pytest.warns(SeparationWarning, match="run off to nothing"):
        model = fit(
            rows, **{"formula": "y ~ x", "zeroFormula": "~ 1", "family": "poisson", "zeros": "inflated"} | params
        )
    plain = fit(
        rows, formula="y ~ x", **{"family": "poisson"} | {k: v for k, v in params.items() if k != "zeroFormula"}
    )
    assert_allclose(model.summary.logLikelihood, plain.summary.logLikelihood, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The observed information")
def test_theta_converges_while_one_level_runs_off():
    rows = dataset("AER/NMES1988")
    with pytest.warns(SeparationWarning, match="zero.health"):
        model = fit(rows, formula="emergency ~ health + chronic + age", family="negativebinomial", zeros="inflated")
    # From pscl's zeroinfl.
    assert_allclose([model.summary.logLikelihood, model.evaluate(rows).logLikelihood], -2677.9932, atol=1e-3)


def test_a_hurdle_aliases_a_level_that_is_never_positive():
    rows = draw("poisson", "hurdle", 300).eval("y = y * (g != 'c')")
    model = fit(rows, formula="y ~ x + g", zeroFormula="~ z", family="poisson", zeros="hurdle")
    rest = fit(rows[rows["g"] != "c"], formula="y ~ x + g", family="poisson", zeros="hurdle")
    assert_allclose(model.coef().iloc[:4], [*rest.coef().iloc[:3], np.nan], rtol=1e-6)


def test_bounds_and_tests_go_by_each_parts_names():
    rows, params = draw("poisson", "inflated"), {"family": "poisson", "zeros": "inflated"}
    smaller = fit(rows, formula="y ~ x + z", zeroFormula="~ u", **params)
    held = fit(rows, upperBounds={"zero.z": 0}, **params, **PARTS).coefTable().drop("zero.z")
    assert_allclose(held[["estimate", "stdError"]], smaller.coefTable()[["estimate", "stdError"]], rtol=1e-4)
    model = fit(rows, **params, **PARTS)
    assert_allclose(model.termTests().loc["zero.z", "statistic"], model.coefTable().loc["zero.z", "statistic"] ** 2)
    gain = model.summary.logLikelihood - smaller.summary.logLikelihood
    assert_allclose(sparkglm.anova(smaller, model).loc[2, ["df", "statistic"]], [1, 2 * gain])
    with pytest.raises(ParamError, match="not nested"):
        sparkglm.anova(fit(rows, formula="y ~ x", family="poisson"), model)


def test_saving_and_segments(tmp_path):
    rows = draw("negativebinomial", "hurdle", 600)
    params = {"family": "negativebinomial", "zeros": "hurdle", "zeroPredictionCol": "p", **PARTS}
    model = fit(rows[rows["g"] == "a"], **params)
    model.save(str(tmp_path / "model"))
    loaded = sparkglm.GLMModel.load(str(tmp_path / "model"))
    assert_same_fit(loaded, model)
    assert str(loaded.summary) == str(model.summary)
    segments = sparkglm.GLM(segmentCols=["g"], **params).fit(rows)
    assert_same_fit(segments.segment("a"), model)
    own = rows[rows["g"] == "a"]
    assert_allclose(segments.transform(own)[["prediction", "p"]], loaded.transform(own)[["prediction", "p"]])


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"family": "gaussian"}, ParamError, "does not apply"),
        ({"family": "gamma"}, ParamError, 'Use zeros="hurdle"'),
        ({"link": "sqrt"}, ParamError, 'needs link="log"'),
        ({"zeros": None}, ParamError, "applies only with zeros"),
        ({"zeroFormula": "y ~ z"}, FormulaError, "takes no label"),
        ({"zeroFormula": "~ z - 1"}, ParamError, "needs its intercept"),
        ({"zeroFormula": "~ s(z)"}, FormulaError, "Use GAM"),
        ({"formula": "y ~ x | z"}, FormulaError, "use zeroFormula"),
        ({"formula": "I(y / 2) ~ x"}, DataError, "whole numbers"),
        ({"formula": "I(y + 1) ~ x"}, DataError, "is never 0"),
        ({"selection": "both"}, ParamError, "not available"),
        ({"covariance": "HC3"}, ParamError, "not available"),
        ({"covariance": "HC0", "family": "negativebinomial"}, ParamError, "Set theta"),
        ({"controlTerms": ["x"]}, ParamError, "not available"),
    ],
)
def test_refusals(params, error, message):
    with pytest.raises(error, match=message):
        fit(draw("poisson", "inflated", 200), **{"family": "poisson", "zeros": "inflated", **PARTS, **params})


def test_methods_that_need_one_predictor_refuse():
    rows = draw("poisson", "inflated", 200)
    model = fit(rows, family="poisson", zeros="inflated", **PARTS)
    for method in ("explain", "marginalEffects", "ratingTable", "dropTerms", "looScore"):
        with pytest.raises(SparkGLMError, match='zeros="inflated"'):
            getattr(model, method)(rows)
    with pytest.raises(ParamError, match=r'not available for .* zeros="inflated"'):
        model.vif()
    with pytest.raises(ParamError, match="There is no"):
        model.diagnose(rows, ["leverage"])
    with pytest.raises(ParamError, match="reads only the mean"):
        sparkglm.GLMEvaluator(metricName="deviance").evaluate(model.transform(rows))
    assert_allclose(
        sparkglm.GLMEvaluator(metricName="rmse").evaluate(model.transform(rows)),
        model.summary.metrics().loc["rmse", "training"],
    )
