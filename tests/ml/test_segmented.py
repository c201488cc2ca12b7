import pytest

from sparkglm import GLM, ParamError, anova
from tests.support import dataset


@pytest.fixture(scope="module")
def models():
    return GLM(formula="mpg ~ wt", segmentCols=["am"]).fit(dataset("datasets/mtcars"))


@pytest.mark.parametrize(
    "params",
    [{"threshold": 0.3}, {"zeroPredictionCol": "z"}, {"predictionType": "class"}, {"controlTerms": ["hp"]}],
    ids=min,
)
def test_a_param_that_does_not_apply_is_refused_when_it_is_set(models, params):
    with pytest.raises(ParamError, match=min(params)):
        models.copy().setParams(**params)


def test_anova_points_to_a_single_segment(models):
    with pytest.raises(ParamError, match=r"segment\(\.\.\.\)"):
        anova(models, models)
