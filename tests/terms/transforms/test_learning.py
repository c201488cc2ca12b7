"""What transforms learn, from which rows, and in how many passes."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sparkglm import DataError, DataWarning, FormulaError, ParamError
from sparkglm.terms.transforms import quantiles
from tests.support import assert_same_fit, fit, predict, table
from tests.terms.transforms.rows import BOSTON, NEW, assert_scores

RANDOM = np.random.default_rng(5)
ROWS = pd.DataFrame({"x": RANDOM.lognormal(3, 0.6, 20_000), "age": RANDOM.integers(18, 80, 20_000)})
ROWS = ROWS.assign(e=np.where(ROWS.age < 30, 3, 0.5), y=RANDOM.poisson(2, 20_000))
LEVELS = pd.DataFrame({"f": list("aaaaaabbbbcccd") + [None] * 2, "y": np.arange(16.0) ** 2})


def state(model, position=0):
    return model._fitted.design.parts(model._fitted.design.terms[position])[0][0].transforms[0]


@pytest.mark.parametrize("block_rows", [20_000, 3_001])
def test_knots_are_exact_quantiles_of_more_values_than_the_scan_keeps(block_rows):
    model = fit(ROWS, formula="y ~ ns(x, 5) + poly(age, 2) + band(x, 4)", block_rows=block_rows, driverRows=0)
    assert_allclose(state(model).pieces.breaks, np.quantile(ROWS.x, np.linspace(0, 1, 6)), rtol=1e-15)
    assert model.summary.numPasses == fit(ROWS, formula="y ~ x + age", driverRows=0).summary.numPasses + 1


def test_quantiles_stay_exact_where_cells_must_be_split_again(monkeypatch):
    monkeypatch.setattr(quantiles, "CELLS", 8)
    monkeypatch.setattr(quantiles, "FINE_CELLS", 4)
    rows = ROWS[:500].assign(x=lambda own: np.where(own.index % 9, 1 + own.x * 1e-9, (own.x - 20) * 1e6))
    breaks = state(fit(rows, formula="y ~ bs(x, df=4, degree=1)", block_rows=200)).pieces.breaks
    assert_allclose(breaks, np.quantile(rows.x, [0.25, 0.5, 0.75]), rtol=1e-15)


@pytest.mark.parametrize("column", ["x", "age"])
def test_bands_have_nearly_equal_exposure_and_round_breaks(column):
    params = {"formula": f"y ~ band({column}, 5)", "family": "poisson", "exposureCol": "e"}
    breaks = state(fit(ROWS, **params)).breaks
    assert breaks == state(fit(ROWS[::-1], **params, block_rows=777)).breaks
    assert (breaks[0], breaks[-1], len(breaks)) == (-np.inf, np.inf, 6) and not np.mod(breaks[1:-1], 0.5).any()
    shares = ROWS.e.groupby(pd.cut(ROWS[column], breaks), observed=True).sum() / ROWS.e.sum()
    assert_allclose(shares.cumsum(), [0.2, 0.4, 0.6, 0.8, 1], atol=0.03)


def test_a_value_with_most_of_the_weight_is_a_band():
    rows = ROWS.assign(x=np.where(ROWS.index % 10 < 7, 0, ROWS.x))
    assert fit(rows, formula="y ~ 0 + band(x, 4)").coef().index[0] == "band(x, 4)=(-Inf,0]"


def test_a_transform_learns_from_the_one_inside_it():
    nested = fit(BOSTON, formula="medv ~ ns(scale(lstat), 3) + cut(scale(rm), c(-Inf, 0.5, Inf))")
    direct = fit(BOSTON, formula=f"medv ~ ns(lstat, 3) + I(rm > {BOSTON.rm.mean() + BOSTON.rm.std() / 2})")
    assert_allclose(nested.coef(), direct.coef())
    assert_scores(nested, NEW, predict(direct, NEW))


def test_rows_that_are_not_fitted_teach_nothing():
    terms = "medv ~ ns(lstat, 3) + poly(rm, 2) + band(dis, 3) + lump(rad, n=3) + cut(crim, c(0, 1, 20))"
    others = BOSTON[:90].assign(
        lstat=30, rm=8, dis=3, rad=1, crim=0.5, held=np.arange(90) % 3 == 0, w=np.arange(90) % 3 != 1
    )
    others.loc[2::3, "crim"] = 50
    rows = pd.concat([BOSTON.assign(held=False, w=True), others])
    with pytest.warns(DataWarning, match='"crim within cut.* 48'):
        model = fit(rows, formula=terms, weightCol="w", validationIndicatorCol="held")
    assert_same_fit(model, fit(BOSTON[BOSTON.crim <= 20], formula=terms))


@pytest.mark.parametrize(
    ("call", "kept"), [("min=4", "ab"), ("min=0.2", "abc"), ("n=1", "a"), ("min=2, n=2", "ab"), ("3", "abc")]
)
def test_lump_pools_rare_and_new_levels(call, kept):
    rows = LEVELS.dropna()
    model, means = (
        fit(rows, formula=f"y ~ lump(f, {call})"),
        rows.y.groupby(rows.f.where(rows.f.isin([*kept]), "")).mean(),
    )
    assert model.coef().index[-1].endswith("=(Other)")
    assert_scores(model, {"f": ["a", "d", "new", None]}, [means["a"], means[""], means[""], np.nan])
    assert model.evaluate(table({"f": ["new"], "y": [means[""] + 1]})).deviance == pytest.approx(1)


@pytest.mark.parametrize("policy", ["skip", "mean", "error"])
def test_a_missing_value_is_a_level_under_every_policy(policy):
    model = fit(LEVELS, formula="y ~ addNA(lump(f, n=2))", handleMissing=policy)
    assert_scores(
        model, {"f": ["b", "new", None]}, [LEVELS.y[6:10].mean(), LEVELS.y[10:14].mean(), LEVELS.y[14:].mean()]
    )


def test_the_source_is_filled_before_it_is_transformed():
    rows, terms = BOSTON.assign(lstat=BOSTON.lstat.mask(BOSTON.age > 98)), "C(some, contr.sum) + bs(lstat, knots=10) + "
    terms += "cut(lstat, c(-Inf, 12, Inf))"
    model = fit(rows, formula=f"medv ~ {terms}", handleMissing="mean")
    filled = rows.fillna({"lstat": rows.lstat.mean(), "some": rows.some.mode()[0]})
    assert_same_fit(model, direct := fit(filled, formula=f"medv ~ {terms}"))
    assert_scores(model, rows[:40], predict(direct, filled[:40]))


@pytest.mark.parametrize(("term", "band"), [("cut(rm, c(5, 6, 7), right=FALSE)", r"\[6,7\)"), ("F(rm, 5, 6)", "6")])
def test_filling_a_value_outside_the_breaks_warns(term, band):
    outside = (BOSTON.rm < 5) | (BOSTON.rm >= 7)
    with pytest.warns(DataWarning, match=f"{outside.sum()} rows missing or outside .* the mean, {band}") as caught:
        model = fit(BOSTON, formula=f"medv ~ {term}", handleMissing="mean")
    means = BOSTON.medv.groupby(outside | (BOSTON.rm >= 6)).mean()
    assert_allclose(model.coef(), [means[False], means[True] - means[False]])
    # The remedies, which give no warning.
    source = re.search('name "(.*)" in fillValues', str(caught[0].message))[1]
    assert_same_fit(fit(BOSTON, formula=f"medv ~ {term}", handleMissing="mean", fillValues={source: 6.5}), model)
    apart = fit(BOSTON, formula=f"medv ~ addNA({term})", handleMissing="mean")
    assert_scores(apart, {"rm": [8.0]}, [BOSTON.medv[outside].mean()])


def test_whole_numbers_round_down_and_leave_out_the_rest():
    with pytest.warns(DataWarning, match="Skipped"):
        model = fit(BOSTON, formula="medv ~ F(rm, 5, 7)")
    assert list(model.coef().index[1:]) == ["F(rm, 5, 7)=6", "F(rm, 5, 7)=7"]
    means = BOSTON.medv.groupby(np.floor(BOSTON.rm)).mean()
    assert_scores(model, {"rm": [4.99, 5.0, 7.99, 8.0]}, [np.nan, means[5], means[7], np.nan])


def test_steps_are_the_differences_between_neighbours():
    means = BOSTON.medv.groupby(pd.cut(BOSTON.rm, [0, 5, 6, 7, 10]), observed=True).mean().to_numpy()
    terms = "steps(cut(rm, c(0, 5, 6, 7, 10)))"
    assert_allclose(fit(BOSTON, formula=f"medv ~ {terms}").coef(), [means[0], *np.diff(means)])
    assert_allclose(fit(BOSTON, formula=f"medv ~ 0 + {terms}").coef(), [means[0], *np.diff(means)])
    largest = fit(BOSTON, formula=f"medv ~ {terms}", referenceLevels="largest")
    assert_allclose(largest.coef(), [means[2], *np.diff(means)])
    assert_scores(largest, NEW, means[[3, 1, 0, 2]])


def test_a_reference_for_a_column_does_not_reorder_its_steps():
    model = fit(BOSTON, formula="medv ~ steps(n) + factor(n):rm + rm", referenceLevels={"n": 3})
    assert list(model.coef().index[1:3]) == ["steps(n)=2", "steps(n)=3"]
    with pytest.raises(ParamError, match="only transforms read"):
        fit(BOSTON, formula="medv ~ steps(n)", referenceLevels={"n": 3})


def test_a_band_with_no_training_rows_is_a_new_level():
    model, rows = fit(BOSTON, formula="medv ~ cut(rm, c(0, 3, 6, 10))"), {"rm": [2.0, 5], "medv": [1.0, 2]}
    for score in (lambda: predict(model, rows), lambda: model.evaluate(table(rows))):
        with pytest.raises(DataError, match=r'levels that the training rows did not: "\(0,3\]"'):
            score()
    assert_scores(model.setHandleUnseen("null"), rows, [np.nan, BOSTON.medv[BOSTON.rm <= 6].mean()])


def test_an_exposure_is_an_offset_that_chooses_the_largest_levels():
    rows = ROWS[:2_000].assign(g=np.where(ROWS.age[:2_000] < 30, "young", "old"))
    params = {"family": "poisson", "referenceLevels": "largest"}
    model = fit(rows, formula="y ~ g + x", exposureCol="e", **params)
    direct = fit(rows, formula="y ~ g + x + offset(log(e))", family="poisson", referenceLevels={"g": "young"})
    assert_same_fit(model, direct)
    assert_allclose(model.summary.metrics(), direct.summary.metrics())
    assert list(fit(rows, formula="y ~ g", **params).coef().index)[1] == "g=young"
    new = rows[:3].assign(e=[0, 2, np.nan])
    assert_scores(model, new, predict(direct, new))
    with pytest.raises(DataError, match='the exposure "e" has a negative'):
        predict(model, new.assign(e=-1.0))


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("cut(rm, c(0, 7, 6))", FormulaError, "must increase, but 6 follows 7"),
        ("cut(rm, c(0, 7, 9), labels='a')", FormulaError, "give 2 different labels"),
        ("cut(rm)", FormulaError, "breaks must be a whole number"),
        ("cut(rm, lstat)", FormulaError, "breaks must be written out"),
        ("poly(chas, 2)", DataError, r"poly\(chas, 2\): the column has 2 distinct values"),
        ("poly(rm, degre=2)", FormulaError, 'Did you mean "degree"'),
        ("poly(zone, 2)", DataError, 'needs a number, but "zone" is a factor'),
        ("ns(rm, knots=c(6, 20))", DataError, "the knots 20 are not inside the range"),
        ("bs(rm, df=2)", FormulaError, "df must be a whole number from 3"),
        ("scale(rm * 0)", DataError, "is 0 in every row"),
        ("scale(poly(rm, 2))", DataError, "takes one column, not 2"),
        ("I(scale(rm)^2)", FormulaError, "only another transform can hold it"),
        ("lump(scale(rm), n=2)", FormulaError, r"lump\(\) needs a factor"),
        ("cut(scale(rm), 3)", FormulaError, "open at both ends"),
        ("lump(zone)", FormulaError, "give min"),
        ("steps(zone)", DataError, "text has no order"),
        ("relevel(zone, 'West')", DataError, 'no level "West". Did you mean "west"'),
        ("C(zone, contr.summ)", FormulaError, 'Did you mean "contr.sum"'),
        ("ordered(zone, levels=c('east', 'west'))", DataError, 'levels lacks "north"'),
        ("F(rm, 7, 5)", FormulaError, "high must be a whole number from 7"),
    ],
)
def test_bad_calls(terms, error, message):
    with pytest.raises(error, match=message):
        fit(BOSTON, formula=f"medv ~ {terms}")


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"exposureCol": "zn"}, DataError, 'The exposure "zn" is zero, negative or infinite in 372 rows'),
        ({"exposureCol": "debt"}, DataError, "in 506 rows"),
        ({"exposureCol": "zone"}, DataError, "exposureCol needs a number"),
        ({"exposureCol": "rm", "link": "sqrt"}, ParamError, 'Use link="log"'),
        ({"exposureCol": "rm", "formula": "rad ~ offset(log(rm))"}, ParamError, "would count twice"),
    ],
)
def test_bad_exposures(params, error, message):
    with pytest.raises(error, match=message):
        fit(BOSTON.assign(debt=-1.0), **{"formula": "rad ~ lstat", "family": "poisson", **params})


@pytest.mark.parametrize("name", ["lstat", "band(lstat,3)", "band(lstat, 3)"])
def test_a_bound_names_a_transform_by_its_column_or_in_any_spacing(name):
    model = fit(BOSTON, formula="medv ~ band(lstat, 3)", lowerBounds={name: 0})
    assert_allclose(model.coef(), [BOSTON.medv.mean(), 0, 0], atol=1e-8)


def test_a_transform_cannot_be_absorbed():
    with pytest.raises(ParamError, match="takes columns, not a transform"):
        fit(BOSTON, formula="medv ~ rm + band(lstat, 3)", absorb="band(lstat,3)")
