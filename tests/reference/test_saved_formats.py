"""Models as each format version saved them. They must open for ever, and still give R's figures.

Never write these folders again. For a new version N, run `python -m tests.reference.test_saved_formats`, which adds
`saved/N`.
"""

from pathlib import Path

import pytest

from sparkglm import store
from sparkglm.ml.stages import load_model
from tests.reference.test_cases import CASES, assert_agrees, table_of
from tests.support import fit

SAVED = Path(__file__).with_name("saved")
KINDS = (
    "npk-aliased", "insurance-offset", "pima-cv", "mcycle-knots", "chicks-random",
    "housing-multinomial", "wine-ordinal", "cars-mgaussian", "veteran-strata", "quine",
)  # fmt: skip


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("version", range(1, store.FORMAT_VERSION + 1))
def test_it_opens_whole(version, name):
    model = load_model(str(SAVED / str(version) / name))
    assert_agrees(model, CASES[name])
    assert model.getFormula() == CASES[name]["params"]["formula"]
    assert model.getFormula() in str(model.summary)


if __name__ == "__main__":
    for kind in KINDS:
        fitted = fit(table_of(CASES[kind]["data"]), estimator=CASES[kind]["estimator"], **CASES[kind]["params"])
        store.write_local(fitted._to_saved(), SAVED / str(store.FORMAT_VERSION) / kind)
