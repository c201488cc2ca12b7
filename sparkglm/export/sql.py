"""One output of a model as one SQL expression."""

from collections.abc import Sequence
from itertools import pairwise

from sparkglm.design.time_zones import needs_session_zone
from sparkglm.errors import DataWarning, ParamError, listed
from sparkglm.export.dialects import DIALECTS, Dialect
from sparkglm.export.portable import LINK, PREDICTED_LABEL, PREDICTION, PROBABILITY, Portable
from sparkglm.export.sql_inputs import Inputs, grouped
from sparkglm.export.sql_links import inverse_link
from sparkglm.export.sql_terms import Predictors
from sparkglm.families.ordinal import Ordinal
from sparkglm.families.several import Multinomial
from sparkglm.fitting.checks import warn

MAX_LENGTH = 5_000_000


def to_sql(model: Portable, dialect_name: str, output: str) -> str:
    if not isinstance(dialect_name, str) or dialect_name.lower() not in DIALECTS:
        raise ParamError(f"dialect is {dialect_name!r}. Choose from {listed(DIALECTS)}.")
    model.check_output(output)
    dialect = DIALECTS[dialect_name.lower()]
    if dialect is not DIALECTS["spark"]:
        model.refuse_spark_functions()
    elif model.time_zone is not None:
        operations = zip(model.inputs, model.spark_operations, strict=True)
        if names := [column.name for column, operation in operations if needs_session_zone(operation)]:
            warn(
                f"{listed(names)} may depend on the session's time zone. Run the SQL with spark.sql.session.timeZone "
                f'set to "{model.time_zone}", as at the fit.',
                DataWarning,
            )
    inputs = Inputs(model, dialect)
    text = inputs.guarded(_result(model, dialect, Predictors(model, dialect, inputs).all(), output))
    if len(text) > MAX_LENGTH:
        raise ParamError(
            f"The model takes {len(text):,} characters of SQL, and toSQL stops at {MAX_LENGTH:,}. "
            "Use transform or toJSON, or join the rows to coef() as a table."
        )
    return text


def _result(model: Portable, dialect: Dialect, etas: list[str], output: str) -> str:
    family = model.family
    if isinstance(family, Ordinal):
        return _ordinal(model, family, dialect, etas[0], output)
    if output == LINK or family.response == "several":
        return dialect.array(etas) if family.spread.has_axis else etas[0]
    if isinstance(family, Multinomial):
        scores = etas if family.symmetric else [dialect.double(0), *etas]
        if output == PROBABILITY:
            return dialect.let(scores, lambda names: _softmax(dialect, names), "sparkglm_score")
        return _largest(dialect, scores, _classes(model, dialect, output))
    mean = inverse_link(dialect, family.link, etas[0])
    if output == PREDICTION and not model.predicts_event:
        return mean
    if output == PROBABILITY:
        return dialect.let([mean], lambda names: dialect.array([f"1 - {names[0]}", names[0]]), "sparkglm_mean")
    other, event = _classes(model, dialect, output)
    return f"CASE WHEN {mean} > {dialect.constant(model.threshold)} THEN {event} ELSE {other} END"


def _classes(model: Portable, dialect: Dialect, output: str) -> list[str]:
    """What stands for each class: its label, or its index."""
    values = model.classes if output == PREDICTED_LABEL else map(float, range(len(model.classes)))
    return [dialect.double(value) if isinstance(value, float) else dialect.level(value) for value in values]


def _largest(dialect: Dialect, scores: Sequence[str], results: Sequence[str]) -> str:
    """The result that goes with the first of the largest scores."""

    def body(names: Sequence[str]) -> str:
        branches = (f"WHEN {name} THEN {result}" for name, result in zip(names, results, strict=True))
        return f"CASE greatest({', '.join(names)}) {' '.join(branches)} END"

    return dialect.let(scores, body, "sparkglm_score")


def _softmax(dialect: Dialect, scores: Sequence[str]) -> str:
    def shares(names: Sequence[str]) -> str:
        return dialect.array([f"{name} / {grouped(list(names), ' + ')}" for name in names])

    top = f"greatest({', '.join(scores)})"
    return dialect.let([dialect.exp(f"{score} - {top}") for score in scores], shares, "sparkglm_odds")


def _ordinal(model: Portable, family: Ordinal, dialect: Dialect, slopes: str, output: str) -> str:
    def by_class(below: Sequence[str]) -> str:
        shares = [f"{high} - {low}" for low, high in pairwise(["0", *below, "1"])]
        return dialect.array(shares) if output == PROBABILITY else _largest(dialect, shares, results)

    def by_threshold(names: Sequence[str]) -> str:
        etas = [f"({dialect.constant(cut)} + {names[0]})" for cut in model.coefficients[: family.outcomes - 1]]
        if output == LINK:
            return dialect.array(etas)
        if family.cutoff is not None and output != PROBABILITY:
            cutoff = dialect.constant(family.cutoff)
            passed = grouped([f"CASE WHEN {eta} <= {cutoff} THEN 1 ELSE 0 END" for eta in etas], " + ")
            return f"CASE {passed} {' '.join(f'WHEN {i} THEN {result}' for i, result in enumerate(results))} END"
        return dialect.let([inverse_link(dialect, family.link, eta) for eta in etas], by_class, "sparkglm_below")

    results = _classes(model, dialect, output)
    return dialect.let([slopes], by_threshold, "sparkglm_slopes")
