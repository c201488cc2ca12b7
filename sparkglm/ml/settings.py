"""From a stage's Params to the settings of a fit. Params that contradict each other are refused here."""

import math
from itertools import combinations

from sparkglm.data.holdout import Holdout
from sparkglm.errors import ParamError
from sparkglm.estimation.strategy import FROM_GRADIENTS
from sparkglm.expressions.syntax import Expr, parse_sides, walk
from sparkglm.families.base import Family
from sparkglm.families.registry import FAMILY_OPTIONS, FamilySpec, build_family
from sparkglm.formula.algebra import with_label
from sparkglm.ml.stage import Stage
from sparkglm.problem.bounds import crossed_bounds
from sparkglm.problem.folds import MAX_FOLDS
from sparkglm.problem.settings import (
    ByCoefficient,
    Columns,
    LinearConstraint,
    Regularization,
    Settings,
    Stepwise,
    values_of,
)
from sparkglm.solvers.control import Control

MAX_LAMBDAS = 10_000
_GAMMAS = (0.0, 0.25, 0.5, 0.75, 1.0)
_CONFLICTS = {
    "formula": (
        "featureCols",
        "featuresCol",
        "labelCol",
        "labelCols",
        "stopCol",
        "startCol",
        "strataCols",
        "interactions",
        "interactionPairs",
    ),
    "labelCol": ("labelCols",),
    "featuresCol": ("featureCols", "ignoredCols", "interactions", "interactionPairs"),
}


def read_settings(stage: Stage) -> Settings:
    options = {name: stage._given(name) for name in FAMILY_OPTIONS if stage.isSet(name)}
    spec = FamilySpec(stage._get("family").lower(), stage._given("link"), options)
    family = build_family(spec)
    if stage.isSet("threshold"):
        check_threshold(family)
    check_prediction_type(stage._get("predictionType"), family)
    epsilons = (stage._get(f"{name}Epsilon") or 0.0 for name in ("beta", "objective", "gradient"))
    control = Control(stage._given("maxIter"), stage._get("tol"), *epsilons)
    solver = {"irls": "irlsm"}.get(stage._get("solver"), stage._get("solver"))
    if solver in FROM_GRADIENTS and not family.response.is_ordered:
        raise ParamError(f'solver="{solver}" is for family="ordinal", not {family.title}. Use solver="l_bfgs".')
    if solver == "gradient_descent_sqerr":
        _only_with(
            stage,
            ("lambdaSearch", "lambdas", "alphas", "relax", "nFolds", "foldCol", "validationIndicatorCol"),
            False,
            "another solver",
        )
    if stage.isSet("prior") and not (family.response.has_threshold and family.link.name == "logit"):
        raise ParamError(f'prior needs a binomial family with link "logit", not {family.title}. Leave it out.')
    _only_with(stage, ("zeroFormula", "countPredictionCol", "zeroPredictionCol"), bool(family.zeros), "zeros")
    _check_inference(stage, family)
    return Settings(
        read_columns(stage),
        spec,
        control,
        solver,
        stage._get("driverRows"),
        _penalty(stage),
        _holdout(stage),
        _by_coefficient(stage, "initialValues"),
        stage._get("prior"),
        covariance=stage._get("covariance"),
        checkpoint=stage._given("checkpointDir"),
        absorb=_absorbed(stage),
        stepwise=_stepwise(stage),
        computes_metrics=stage._get("computeMetrics"),
        threshold=stage._get("threshold"),
        max_runtime=stage._get("maxRuntimeSecs") or math.inf,
    )


def check_threshold(family: Family) -> None:
    if not family.response.has_threshold:
        raise ParamError(f"threshold applies to two classes, not to {family.title}. Leave it out.")


def check_prediction_type(kind: str, family: Family, has_classes: bool = True) -> None:
    if kind == "median" and not family.response.is_ordered:
        raise ParamError(f'predictionType="median" needs ordered classes, unlike {family.title}. Leave it out.')
    if kind == "class" and not family.response.has_classes:
        raise ParamError(f'predictionType="class" needs a label of classes, unlike {family.title}. Leave it out.')
    if kind == "class" and not has_classes:
        raise ParamError('predictionType="class" needs a label of classes, not proportions or counts. Leave it out.')


def _absorbed(stage: Stage) -> str | tuple[str, ...] | None:
    if not isinstance(names := stage._given("absorb"), list):
        return names
    return tuple(names) if len(names) > 1 else next(iter(names), None)


def _only_with(stage: Stage, names: tuple[str, ...], applies: bool, condition: str) -> None:
    """A Param that would have no effect is an error, unless it is at its default."""
    for name in names:
        if not applies and stage._given(name) not in (None, stage.getParam(name).default):  # type: ignore[attr-defined]
            raise ParamError(f"{name}={stage._get(name)!r} applies only with {condition}. Set that, or leave it out.")


def _by_coefficient(stage: Stage, name: str) -> ByCoefficient | None:
    return stage._get(name) if values_of(stage._get(name)) else None


def _stepwise(stage: Stage) -> Stepwise | None:
    direction, criterion, initial = map(stage._get, ("selection", "selectionCriterion", "initialTerms"))
    controls = ("selectionCriterion", "forcedTerms", "initialTerms", "maxSteps")
    _only_with(stage, controls, direction is not None, "selection")
    if isinstance(criterion, list) and direction == "both" and criterion[0] > criterion[1]:
        raise ParamError(
            f"selectionCriterion={criterion} lets a term enter at a level at which it cannot stay. "
            "Give the level to enter first, and make it the smaller."
        )
    return direction and Stepwise(
        direction,
        (criterion, criterion)
        if isinstance(criterion, float)
        else tuple(criterion)
        if isinstance(criterion, list)
        else criterion,
        tuple(stage._get("forcedTerms") or ()),
        None if initial is None else tuple(initial),
        stage._get("maxSteps"),
    )


def _clusters(stage: Stage) -> tuple[str, ...]:
    if (given := stage._given("clusterCol")) is None:
        return ()
    names = (given,) if isinstance(given, str) else tuple(given)
    # Each subset of the columns costs its own sums.
    if not 0 < len(set(names)) == len(names) <= 5:
        raise ParamError(f"clusterCol takes from 1 to 5 different columns, but is {given}. Name each once.")
    return names


def _check_inference(stage: Stage, family: Family) -> None:
    penalty, covariance, solver = _penalty(stage), stage._get("covariance"), stage._get("solver")
    _only_with(stage, ("clusterCol",), covariance == "cluster", 'covariance="cluster"')
    if covariance == "cluster" and stage._given("clusterCol") is None:
        raise ParamError('covariance="cluster" needs clusterCol. Name the column that identifies the clusters.')
    is_plain = penalty.is_plain and solver != "gradient_descent_sqerr"
    reasons = {
        "covariance": (not penalty.is_penalized and penalty.given is None, "a penalised fit has no standard errors"),
        "selection": (is_plain, "it compares maximum likelihoods, with no penalty or bounds"),
        "absorb": (
            is_plain and solver in ("auto", "irlsm", "irls"),
            'it needs solver="irlsm", with no penalty or bounds. A penalised fit takes many levels as it is',
        ),
    }
    has_one_mean = family.starts_from_labels
    suits = {
        "covariance": has_one_mean or covariance not in ("HC2", "HC3"),
        "selection": family.response.size == 1 and not family.zeros,
        "absorb": has_one_mean,
    }
    for name, (allowed, reason) in reasons.items():
        if (value := stage._given(name)) is None or (name, value) == ("covariance", "model"):
            continue
        if not allowed:
            raise ParamError(f'{name}="{value}" does not apply here: {reason}. Leave it out.')
        if not suits[name]:
            raise ParamError(f'{name}="{value}" is not available for {family.title}. Leave it out.')
    if covariance != "model" and not family.has_orthogonal_auxiliaries and family.auxiliaries(True):
        raise ParamError(
            f'covariance="{covariance}" takes theta as known, which misleads for {family.title}. Set theta.'
        )
    if stage.isSet("selection") and not family.has_likelihood and stage._get("selectionCriterion") in ("AIC", "BIC"):
        raise ParamError(
            f"{family.title} has no likelihood, and so no {stage._get('selectionCriterion')}. "
            "Set selectionCriterion to a significance level, such as 0.05."
        )


def _penalty(stage: Stage) -> Regularization:
    get = stage._get
    for name in ("lambdas", "alphas", "relax"):
        if get(name) == []:
            raise ParamError(f"{name} is empty. Give at least one value, or leave it out.")
    lambdas = tuple(get("lambdas") or ())
    is_path, is_automatic = get("lambdaSearch") or bool(lambdas), get("lambdaSearch") and not lambdas
    if is_path and get("regParam") != 0:
        raise ParamError(
            f"regParam={get('regParam')!r} fixes lambda, while lambdaSearch and lambdas fit a path. Set only one."
        )
    if stage.isSet("alphas") and get("elasticNetParam") != 0:
        raise ParamError("alphas and elasticNetParam both give alpha. Set only one of them.")
    if get("nLambdas") > MAX_LAMBDAS:
        raise ParamError(f"nLambdas={get('nLambdas')} is more than the limit of {MAX_LAMBDAS:,}. A hundred is usual.")
    _only_with(stage, ("nLambdas",), is_automatic, "lambdaSearch=True and no lambdas")
    _only_with(
        stage, ("lambdaMinRatio",), is_automatic or get("regParam") == "auto", "lambdaSearch=True and no lambdas"
    )
    _only_with(stage, ("maxActive", "maxEverActive", "lambdaRule"), is_path, "lambdaSearch=True or lambdas")
    _only_with(stage, ("alphas",), is_path or get("regParam") != 0, "a penalty: regParam, lambdaSearch or lambdas")
    _only_with(stage, ("lambdaRule",), _holdout(stage).has_folds, "nFolds or foldCol")
    # A grid may hold regParam=0, where these two are harmless. An infinite factor excludes even then.
    scaled = ("objReg", "penaltyFactors")[: 1 + any(map(math.isfinite, values_of(get("penaltyFactors"))))]
    _only_with(stage, scaled, is_path or stage.isSet("regParam"), "a penalty: regParam, lambdaSearch or lambdas")
    has_validation, is_penalized = stage._given("validationIndicatorCol") is not None, is_path or get("regParam") != 0
    _only_with(stage, ("relax",), is_penalized, "a penalty: regParam, lambdaSearch or lambdas")
    is_chosen = is_penalized and (has_validation or _holdout(stage).has_folds)
    _only_with(stage, ("lambdaMetric",), is_chosen, "a penalty, and nFolds, foldCol or validationIndicatorCol")
    if stops_on_validation := get("earlyStopping") == "validation":
        _only_with(stage, ("earlyStopping",), is_path and has_validation, "a path and validationIndicatorCol")
    _only_with(stage, ("betaGiven",), stage.isSet("rho"), "rho, the strength of the pull")
    _only_with(stage, ("rho",), stage.isSet("betaGiven"), "betaGiven, the values to pull toward")
    _only_with(
        stage, ("groupTerms",), is_path or stage.isSet("regParam"), "a penalty: regParam, lambdaSearch or lambdas"
    )
    _only_with(stage, ("groupTerms",), any(get("alphas") or [get("elasticNetParam")]), "elasticNetParam above 0")
    is_held = get("linearConstraints") or get("betaGiven") is not None
    _only_with(stage, ("relax",), not is_held, "no linearConstraints or betaGiven")
    lower, upper = (own if isinstance(own, dict) else {} for own in (get("lowerBounds"), get("upperBounds")))
    for name, high in upper.items():
        low = max(lower.get(name, -math.inf), 0 if get("nonNegative") else -math.inf)
        if low > high:
            raise crossed_bounds(name, low, high)
    return Regularization(
        strength=get("regParam"),
        alphas=tuple(dict.fromkeys(get("alphas") or [get("elasticNetParam")])),
        standardize=get("standardization"),
        search=is_automatic,
        count=get("nLambdas"),
        min_ratio=get("lambdaMinRatio"),
        lambdas=lambdas,
        # Either can hold the deviance still, or raise it, as λ falls.
        early_stopping=bool(get("earlyStopping")) and not is_held,
        max_active=get("maxActive"),
        max_ever_active=get("maxEverActive"),
        factors=_by_coefficient(stage, "penaltyFactors"),
        lower=_by_coefficient(stage, "lowerBounds"),
        upper=_by_coefficient(stage, "upperBounds"),
        non_negative=get("nonNegative"),
        loss_scale=get("objReg"),
        rule=get("lambdaRule"),
        metric=get("lambdaMetric"),
        groups_terms=get("groupTerms"),
        stops_on_validation=stops_on_validation,
        gammas=_GAMMAS if get("relax") is True else tuple(sorted(set(get("relax") or ()))),
        constraints=tuple(LinearConstraint(**own) for own in get("linearConstraints") or ()),
        given=_by_coefficient(stage, "betaGiven"),
        rho=_by_coefficient(stage, "rho"),
    )


def _holdout(stage: Stage) -> Holdout:
    count, column = stage._get("nFolds"), stage._given("foldCol")
    _only_with(stage, ("foldAssignment",), count is not None and column is None, "nFolds and no foldCol")
    if (count or 0) > MAX_FOLDS:
        raise ParamError(f"nFolds={count} is more than the limit of {MAX_FOLDS}. Five or ten are usual.")
    seed = (stage._get("seed") + 2**63) % 2**64 - 2**63
    return Holdout(count, column, stage._get("foldAssignment"), seed, stage._given("validationIndicatorCol"))


def formula_nodes(formula: object, zero_formula: object) -> list[Expr]:
    """Every node of the syntax trees of those two Params. A value that is not text has none."""
    zero = with_label(zero_formula, "y") if isinstance(zero_formula, str) else None
    return [node for own in (formula, zero) if isinstance(own, str) for side in parse_sides(own) for node in walk(side)]


def read_columns(stage: Stage) -> Columns:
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
    _only_with(stage, ("startCol",), given("stopCol") is not None, "stopCol")
    _only_with(stage, ("fillValues",), stage._get("handleMissing") == "mean", 'handleMissing="mean"')
    references = given("referenceLevels")
    is_plain = given("featureCols") is not None or given("ignoredCols") is not None or bool(pairs)
    return Columns(
        formula=stage._get("formula"),
        zero_formula=given("zeroFormula"),
        features=None if given("featureCols") is None else tuple(given("featureCols")),
        vector=None if is_plain or stage.isSet("formula") else stage._get("featuresCol"),
        labels=tuple(given("labelCols") or [stage._get("labelCol")]),
        times=tuple(filter(None, (given("startCol"), given("stopCol")))),
        strata=tuple(given("strataCols") or ()),
        ignored=tuple(given("ignoredCols") or ()),
        interactions=tuple(pairs),
        categorical=tuple(given("categoricalCols") or ()),
        references=references if isinstance(references, dict) else {},
        reference_rule=references if isinstance(references, str) else "first",
        drop_main=stage._get("dropMain"),
        label_style=stage._get("labelStyle"),
        label_order=tuple(given("labelOrder") or ()),
        weight=given("weightCol"),
        frequency=given("frequencyCol"),
        offset=given("offsetCol"),
        exposure=given("exposureCol"),
        clusters=_clusters(stage),
        handle_missing=stage._get("handleMissing"),
        fill_values=given("fillValues") or {},
        intercept=given("fitIntercept"),
    )
