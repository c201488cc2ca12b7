"""From a stage's Params to the settings of a fit. Params that contradict each other are refused here."""

from itertools import combinations

from sparkglm.errors import ParamError
from sparkglm.families.registry import FAMILY_OPTIONS, FamilySpec, build_family
from sparkglm.fitting.settings import Columns, Settings
from sparkglm.ml.params import GLMParams
from sparkglm.solvers.control import Control

_CONFLICTS = {
    "formula": ("featureCols", "featuresCol", "labelCol", "interactions", "interactionPairs"),
    "featuresCol": ("featureCols", "ignoredCols", "interactions", "interactionPairs"),
}


def read_settings(stage: GLMParams) -> Settings:
    options = {name: stage._given(name) for name in FAMILY_OPTIONS if stage.isSet(name)}
    spec = FamilySpec(stage._get("family").lower(), stage._given("link"), options)
    family = build_family(spec)
    if stage.isSet("threshold") and family.response != "binary":
        raise ParamError(f"threshold applies to two classes, not to {family.title}. Leave it out.")
    epsilons = (stage._get(f"{name}Epsilon") or 0.0 for name in ("beta", "objective", "gradient"))
    control = Control(stage._get("maxIter"), stage._get("tol"), *epsilons)
    solver = {"irls": "irlsm"}.get(stage._get("solver"), stage._get("solver"))
    return Settings(_columns(stage), spec, control, solver, stage._get("driverRows"))


def _columns(stage: GLMParams) -> Columns:
    given = stage._given
    for first, others in _CONFLICTS.items():
        for other in others:
            if given(first) is not None and given(other) is not None:
                raise ParamError(f"{first} and {other} are two ways of choosing the columns. Set only one of them.")
    interacting = list(dict.fromkeys(given("interactions") or ()))
    if len(interacting) == 1:
        raise ParamError(f'interactions needs at least two columns, but has only "{interacting[0]}".')
    pairs = [*combinations(interacting, 2), *map(tuple, given("interactionPairs") or ())]
    for left, right in pairs:
        if left == right:
            raise ParamError(f'interactionPairs pairs "{left}" with itself. For a square, use a formula with I(x^2).')
    is_plain = given("featureCols") is not None or given("ignoredCols") is not None or bool(pairs)
    return Columns(
        formula=stage._get("formula"),
        features=None if given("featureCols") is None else tuple(given("featureCols")),
        vector=None if is_plain or stage.isSet("formula") else stage._get("featuresCol"),
        label=stage._get("labelCol"),
        ignored=tuple(given("ignoredCols") or ()),
        interactions=tuple(pairs),
        categorical=tuple(given("categoricalCols") or ()),
        references=given("referenceLevels") or {},
        label_style=stage._get("labelStyle"),
        label_order=tuple(given("labelOrder") or ()),
        weight=given("weightCol"),
        frequency=given("frequencyCol"),
        offset=given("offsetCol"),
        handle_missing=stage._get("handleMissing"),
        intercept=given("fitIntercept"),
    )
