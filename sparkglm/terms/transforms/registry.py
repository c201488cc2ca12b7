"""Transforms by their names in a formula. A new one is a file in this folder, and an entry here."""

from sparkglm.expressions.syntax import Call, Expr
from sparkglm.terms.transforms.base import Transform

TRANSFORMS: dict[str, type[Transform]] = {}


def read_transform(variable: Expr) -> tuple[Transform, Expr] | None:
    """The transform that a formula's variable calls, and the expression that it is applied to."""
    if isinstance(variable, Call) and variable.function in TRANSFORMS:
        return TRANSFORMS[variable.function].from_call(variable), variable.arguments[0]
    return None
