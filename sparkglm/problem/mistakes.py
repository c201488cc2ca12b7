"""Warnings about a model that can be fitted, but is probably not the one that was meant. No row is read here."""

import re

from sparkglm.data.layout import LABEL, OFFSET, PREDICTOR, Layout
from sparkglm.data.table import Table
from sparkglm.errors import DataWarning, listed, warn
from sparkglm.expressions.syntax import Call, Chain, Expr, Name, Unary, show
from sparkglm.families.base import Family
from sparkglm.families.links import Cauchit, Power, Probit, Softplus
from sparkglm.formula.algebra import Formula

# Under the other links η is the log of a mean, of odds or of a hazard, which a log offset multiplies.
_NOT_LOGARITHMS = (Power, Softplus, Probit, Cauchit)
_LOGS = ("log", "ln", "log1p", "log2", "log10")
# As in log_exposure, logExposure or exposure_ln.
_NAMED_LOG = re.compile(r"(^|[\W_])(?i:log|ln)($|[\W_\d])|^([lL]og|ln)[A-Z]")


def warn_of_likely_mistakes(formula: Formula, layout: Layout, family: Family, table: Table) -> None:
    for message in formula.warnings:
        warn(message, DataWarning)
    _warn_of_log_offsets(layout, family)
    _warn_of_category_codes(layout, table)


def _is_log(tree: Expr) -> bool:
    """Whether it is a logarithm, or a sum or a multiple of one. For a plain column, only its name can tell."""
    match tree:
        case Name(text):
            return bool(_NAMED_LOG.search(text))
        case Call("I" | "as.numeric", (inner,)) | Unary("(" | "+" | "-", inner):
            return _is_log(inner)
        case Chain(operands, operators) if operators[0] in ("+", "-", "*", "/"):
            return any(map(_is_log, operands))
    return isinstance(tree, Call) and tree.function.lower() in _LOGS


def _warn_of_log_offsets(layout: Layout, family: Family) -> None:
    link = family.link
    if not isinstance(link, _NOT_LOGARITHMS):
        return
    if link.name == "identity" and all(_is_log(label.expression) for label in layout.having(LABEL)):
        return
    if isinstance(link, Probit | Cauchit):
        remedy = 'For time at risk, set link="cloglog"'
    elif family.response.size > 1:
        remedy = "Take the logs of the labels"
    else:
        remedy = "Set linkPower=0" if family.name == "tweedie" else 'Set link="log"'
    for column in layout.having(OFFSET):
        if _is_log(column.expression):
            warn(
                f'The offset "{column.name}" is a log, and a log offset wants a log link. Under the {link.name} link '
                f"of {family.title}, the mean is not proportional to the exposure. {remedy}, or remove the offset.",
                DataWarning,
            )


def _warn_of_category_codes(layout: Layout, table: Table) -> None:
    for column in layout.having(PREDICTOR):
        if column.kind == "factor" or not isinstance(column.expression, Name):
            continue
        if not (coded := table.nominal_attributes(column.expression.text)):
            continue
        if column.kind == "vector":
            message = (
                f'"{column.name}" holds codes of categories in {listed(coded, 5)}, by its nominal metadata, but each '
                "gets one slope. For a coefficient for each category, use factor() in a formula, or OneHotEncoder."
            )
        else:
            message = (
                f'"{column.name}" holds codes of categories, by its nominal metadata, but is fitted as a number. For '
                f"a coefficient for each category, write factor({show(column.expression)}) or add it to "
                f"categoricalCols. To keep the slope, write I({show(column.expression)})."
            )
        warn(message, DataWarning)
