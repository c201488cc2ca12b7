import datetime
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sparkglm import DataError, ModelFileError, ParamError, Scorer
from sparkglm.export import scorer as scorer_module
from tests.export.models import NEW, PARAMS, TRAINING, UNSEEN, model_of, outputs_of
from tests.support import fit, predict


def scorer_of(name, **params):
    return Scorer.fromJSON(model_of(name, **params).toJSON())


@pytest.mark.parametrize("name", PARAMS)
def test_json_loses_no_digit(name):
    model, scorer = model_of(name), scorer_of(name)
    np.testing.assert_array_equal(scorer.predict(NEW), predict(model, NEW))
    assert (scorer.inputTypes, scorer.classes) == (model.inputTypes, model.classes)
    for output in outputs_of(model):
        assert scorer.predict(NEW.slice(0, 0), output).shape == (0, *scorer.predict(NEW, output).shape[1:])


def test_one_row_is_the_closed_form():
    b, scorer = model_of("logit").coef(), scorer_of("logit")
    eta = b["(Intercept)"] + 2 * b["x"] + b["g=c"]
    row, chance = {"x": 2, "g": "c", "unused": [object(), 1]}, 1 / (1 + np.exp(-eta))
    assert type(scorer.predict(row)) is float
    assert scorer.predict(row) == pytest.approx(chance, rel=1e-14)
    assert scorer.predict(row, "linkPrediction") == pytest.approx(eta, rel=1e-14)
    assert scorer.predict(row, "probability") == pytest.approx([1 - chance, chance], rel=1e-14)
    assert scorer.predict(row, "predictedLabel") == "yes"
    assert scorer_of("logit", threshold=chance + 0.01).predict(row, "predictedLabel") == "no"
    assert np.isnan(scorer.predict({"x": None, "g": "c"}))
    assert scorer.predict({"x": 1.0, "g": np.nan}, "predictedLabel") is None


@pytest.mark.parametrize("name", ["factors", "expressions", "vector-by-factor", "multinomial", "constant"])
def test_every_form_of_rows_gives_the_same(name):
    scorer = scorer_of(name)
    want, frame = scorer.predict(NEW), NEW.to_pandas(integer_object_nulls=True, date_as_object=False)
    # As a Python float, the float32 nearest to 0.1 is another number.
    plain = NEW.set_column(6, "dose", NEW["dose"].cast(pa.string()).cast(pa.float64()))
    categories = frame.astype({"g": "category"}).set_index(frame.index[::-1])
    for rows in (frame, categories, dict(frame), NEW.to_batches()[0], plain.to_pydict(), plain.to_pylist()):
        np.testing.assert_array_equal(scorer.predict(rows), want)
    if name != "constant":
        np.testing.assert_allclose([scorer.predict(row) for row in plain.to_pylist()], want, rtol=1e-13)


def test_scalars_stand_for_every_row_and_a_matrix_for_vectors():
    scorer, vectors = scorer_of("vector"), np.array([[1.0, 2, 3], [0, 0, 1]])
    model = model_of("vector")
    want = vectors @ model.coefficients.toArray() + model.intercept + 5
    np.testing.assert_allclose(scorer.predict({"v": vectors, "e": 5}), want)
    np.testing.assert_allclose(scorer.predict({"v": [1, 2, 3], "e": [5, 6]}), want[0] + np.arange(2))


def test_blocks_do_not_change_the_result(monkeypatch):
    monkeypatch.setattr(scorer_module, "_BLOCK_BYTES", 1)
    np.testing.assert_allclose(scorer_of("factors").predict(TRAINING), predict(model_of("factors"), TRAINING))


def test_dates_and_times_may_come_as_text():
    times = [datetime.datetime(2024, 1, 1, 6, 30), datetime.datetime(2024, 1, 2)] * 2
    rows = {"at": times, "day": [time.date() for time in times], "y": [1.0, 5, 3, 7]}
    for name, text in (("at", "2024-01-01T06:30:00"), ("day", "2024-01-01")):
        scorer = Scorer.fromJSON(fit(rows, formula=f"y ~ factor({name})").toJSON())
        assert scorer.predict({name: text}) == pytest.approx(2)
        with pytest.raises(DataError, match="ISO"):
            scorer.predict({name: "1/2/2024"})
        with pytest.raises(DataError, match="time zone"):
            scorer.predict({name: pd.Timestamp(text, tz="UTC")})
    with pytest.raises(DataError, match='"day" was date in training, but is timestamp'):
        scorer.predict({"day": times[0]})


@pytest.mark.parametrize(
    "second", [datetime.datetime(2024, 1, 2, 5), 5, datetime.datetime(2024, 1, 2, tzinfo=datetime.UTC)], ids=str
)
def test_mixed_forms_of_time_are_refused(second):
    days = [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]
    scorer = Scorer.fromJSON(fit({"day": days * 2, "y": [1.0, 5, 3, 7]}, formula="y ~ factor(day)").toJSON())
    np.testing.assert_allclose(scorer.predict({"day": [*days, None, pd.NaT]}), [2, 6, np.nan, np.nan])
    with pytest.raises(DataError, match='"day" mixes'):
        scorer.predict({"day": [days[0], second]})


def test_times_in_seconds_compare_with_a_finer_time():
    times = pa.array([datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 2)] * 2)
    model = fit({"at": times, "y": [1.0, 5, 3, 7]}, formula="y ~ I(at > '2024-01-01 00:00:00.5')")
    np.testing.assert_allclose(Scorer.fromJSON(model.toJSON()).predict({"at": times.cast("timestamp[s]")}), [2, 6] * 2)


def scorer_of_levels(levels):
    """The first level has the mean 2, and the second 6. A new level would pass for the first."""
    rows = {"k": pa.concat_arrays([levels] * 2), "y": [1.0, 5, 3, 7]}
    return Scorer.fromJSON(fit(rows, formula="y ~ factor(k)", handleUnseen="zero").toJSON())


def test_a_float32_level_is_known_as_python_widens_it():
    levels = pa.array([0.1, 0.7], pa.float32())
    got = scorer_of_levels(levels).predict({"k": [*levels.to_pylist(), 0.7, 0.70000001, None]})
    np.testing.assert_allclose(got, [2, 6, 6, 2, np.nan])
    both = [float(np.float32(0.7)), 0.7]
    np.testing.assert_allclose(scorer_of_levels(pa.array(both)).predict({"k": both}), [2, 6])


def test_a_float_too_large_for_whole_levels_is_refused():
    scorer = scorer_of_levels(pa.array([2**53, 2**53 + 1]))
    np.testing.assert_allclose(scorer.predict({"k": pd.Series([2**53 + 1, None], dtype="Int64")}), [6, np.nan])
    with pytest.raises(DataError, match="too large to tell them apart"):
        scorer.predict({"k": pd.Series([2**53 + 1, None])})


def test_it_keeps_the_settings_of_the_moment():
    with pytest.raises(DataError, match='"g" has levels that the training rows did not'):
        scorer_of("logit").predict(UNSEEN)
    settings = {"handleUnseen": "mode", "handleMissing": "mean"}
    got = scorer_of("logit", **settings).predict({"x": None, "g": "new"})
    assert got == pytest.approx(scorer_of("logit").predict({"x": np.mean(TRAINING["x"].to_numpy()), "g": "b"}))
    moved = scorer_of("vector", featuresCol="w", offsetCol="o")
    assert moved.predict({"w": [1, 2, 3], "o": 1}) == scorer_of("vector").predict({"v": [1, 2, 3], "e": 1})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"X": 1, "g": "a"}, 'no column "x". Did you mean "X"'),
        ([{"x": 1, "g": "a"}, {"x": 1}], 'no column "g"'),
        ({"x": "1", "g": "a"}, '"x" was number in training, but is text'),
        ({"x": 1, "g": 1}, '"g" was text in training, but is number'),
        ({"x": [1, "a"], "g": "a"}, '"x" must hold number values alone'),
        ({"x": [1, 2], "g": ["a"]}, '"x" has 2 values, but "g" has 1'),
        ({"x": np.inf, "g": "a"}, '"x" has an infinite value'),
        (pd.DataFrame([[1, 2, "a"]], columns=["x", "x", "g"]), 'more than one column named "x"'),
        (np.ones((2, 2)), "not numpy.ndarray"),
    ],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(DataError, match=message):
        scorer_of("logit").predict(rows)


def test_an_output_that_the_model_lacks_is_refused():
    with pytest.raises(ParamError, match='gives "prediction", "linkPrediction"'):
        scorer_of("cox").predict(NEW, "probability")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-20], "is not JSON"),
        (lambda text: "model.json", "starts 'model.json' is not JSON"),
        (lambda text: "[]", "not a sparkglm model"),
        (json.loads, "needs text, not a dict"),
        (lambda text: text.replace('"formatVersion":2', '"formatVersion":99'), "format version 99.*Upgrade"),
        (lambda text: text.replace('["a","b","c"]', '["a","b"]'), "need 3 finite coefficients"),
        (lambda text: text.replace('"design"', '"other"'), "damaged"),
        (lambda text: text.replace('"handle_unseen":"error"', '"handle_unseen":"eror"'), "'eror'"),
        (lambda text: text.replace('"handle_missing":"skip"', '"handle_missing":"mean"'), "disagree"),
        (lambda text: text.replace('"expression":"x"', '"expression":"exec(x)"'), "cannot call exec"),
    ],
)
def test_bad_json_is_refused(change, message):
    with pytest.raises(ModelFileError, match=message):
        Scorer.fromJSON(change(model_of("logit").toJSON()))
