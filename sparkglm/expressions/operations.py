"""What an expression means: R's syntax, checked against the columns' types and reduced to a few operations.

The SQL writer and the NumPy evaluator both read this form, so they agree on what is allowed and what it means.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sparkglm.errors import DataError, FormulaError, suggest
from sparkglm.expressions.functions import ROW_FUNCTIONS
from sparkglm.expressions.syntax import COMPARISONS, Call, Chain, Dot, Expr, Literal, Name, Unary, show

#: Column types: these four, or Spark's own name for any other.
NUMBER, TEXT, BOOLEAN, VECTOR = "number", "text", "boolean", "vector"
#: The type of a Spark SQL function's result, which only Spark knows.
UNKNOWN = "unknown"

#: In an interaction, strata() of one column is a factor too.
FACTOR_CALLS = ("factor", "F", "as.factor", "strata")
#: Functions from one number to one number, by their names in Spark SQL.
MATH = (
    "ln", "log10", "log2", "log1p", "exp", "expm1", "sqrt", "abs", "floor", "ceil", "sign",
    "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh",
)  # fmt: skip
_RENAMED = {"log": "ln", "ceiling": "ceil", "pmin": "min", "pmax": "max", "pow": "^", "power": "^"}
_OWN = ("I", "factor", "as.factor", "as.numeric", "is.na", "ifelse", "pmin", "pmax")
#: The greatest depth of nested operations. Python and Spark both evaluate them by recursion.
MAX_HEIGHT = 128
#: The most operations in one expression. An operand that is used twice, as %% does, counts twice.
MAX_OPERATIONS = 50_000
# Longer sums are added in groups, which limits their depth.
_GROUP = 32
_ADVICE = {
    **dict.fromkeys(
        ("poly", "ns", "bs", "scale", "cut", "band", "relevel", "ordered", "steps", "lump", "addna"),
        "A transform is a predictor by itself, in an interaction or in another transform. Its name is case-sensitive.",
    ),
    "cbind": "It belongs on the left of the formula.",
    "surv": "It is the whole left of the formula, with a capital S.",
    "offset": "Add it to the formula with +.",
    "c": "A list belongs after %in%.",
    **dict.fromkeys(("s", "te", "ti"), "Smooth terms are s(), te() and ti() in a GAM, each added with +."),
    **dict.fromkeys(("reflect", "reflect2", "try_reflect", "java_method"), "A formula never runs code."),
    **dict.fromkeys(
        ("mean", "avg", "sum", "min", "max", "sd", "stddev", "var", "median", "count"),
        "It would combine rows; work the value out first, or use pmin() or pmax().",
    ),
}


@dataclass(frozen=True)
class Operation:
    """`value` is the column's name for "column", the constant for "literal" and the function's name for "spark"."""

    name: str
    type: str
    operands: tuple[Operation, ...] = ()
    value: Any = None
    height: int = field(init=False, compare=False, repr=False)
    size: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "height", max((operand.height + 1 for operand in self.operands), default=0))
        object.__setattr__(self, "size", 1 + sum(operand.size for operand in self.operands))
        if self.height > MAX_HEIGHT or self.size > MAX_OPERATIONS:
            excess = f"{MAX_HEIGHT} steps in a row" if self.height > MAX_HEIGHT else f"{MAX_OPERATIONS:,} operations"
            raise FormulaError(f"An expression in the formula takes more than {excess}. Compute it as a column first.")


def is_factor_call(tree: Expr) -> bool:
    """Whether it is factor(x), be it inside I() or parentheses."""
    match tree:
        case Call("I", (inner,)) | Unary("(", inner):
            return is_factor_call(inner)
    return isinstance(tree, Call) and tree.function in FACTOR_CALLS


def interpret(tree: Expr, types: Mapping[str, str]) -> Operation:
    match tree:
        case Name(column):
            require_column(column, types)
            return Operation("column", types[column], value=column)
        case Literal(value):
            kind = BOOLEAN if isinstance(value, bool) else TEXT if isinstance(value, str) else NUMBER
            return Operation("literal", kind, value=value)
        case Unary("(", operand):
            return interpret(operand, types)
        case Unary("!", operand):
            return Operation("not", BOOLEAN, (_truth(interpret(operand, types), tree),))
        case Unary(sign, operand):
            number = as_number(interpret(operand, types), tree)
            if sign == "-" and number.name == "literal" and number.value is not None:
                return Operation("literal", NUMBER, value=-number.value)
            return number if sign == "+" else Operation("negate", NUMBER, (number,))
        case Chain(_, operators) if len(operators) > _GROUP and operators[0] in ("+", "-", "&", "|"):
            return interpret(_grouped(tree), types)
        case Chain(operands, operators):
            result = interpret(operands[0], types)
            for operator, operand in zip(operators, operands[1:], strict=True):
                result = _binary(result, operator, operand, types, tree)
            return result
        case Call():
            return _call(tree, types)
    assert isinstance(tree, Dot)
    raise FormulaError('"." stands for the other columns, and cannot be used inside a function or as the label.')


def _grouped(chain: Chain) -> Chain:
    """a + b - c + d as (a + b) + (-c + d)."""
    joint = "+" if chain.operators[0] == "-" else chain.operators[0]
    groups = []
    for start in range(0, len(chain.operands), _GROUP):
        first, *rest = chain.operands[start : start + _GROUP]
        first = Unary("-", first) if start and chain.operators[start - 1] == "-" else first
        groups.append(Chain((first, *rest), chain.operators[start : start + len(rest)]) if rest else first)
    return Chain(tuple(groups), (joint,) * (len(groups) - 1))


def require_column(column: str, types: Mapping[str, str]) -> None:
    if column not in types:
        raise DataError(f'The data has no column "{column}". {suggest(column, types)}')


def as_number(operand: Operation, within: Expr) -> Operation:
    if operand.type == NUMBER:
        return operand
    if operand.type in (BOOLEAN, UNKNOWN):
        return Operation("number", NUMBER, (operand,))
    culprit = f'"{operand.value}"' if operand.name in ("column", "literal") else "a part of it"
    raise DataError(f'"{show(within)}" needs a number, but {culprit} is {operand.type}. {cast_advice(operand.type)}')


def cast_advice(kind: str) -> str:
    if kind == TEXT:
        return 'If it holds numbers, cast it first: astype(float) in pandas, or cast("double") in Spark.'
    if kind.startswith(("date", "timestamp")):
        number = "unix_date(x)" if kind == "date" else "unix_timestamp(x)"
        return f"Write factor(x) for levels, or compute a number as a column. On Spark, {number} and year(x) work too."
    return "Cast it to a number or to text, or leave it out."


def _truth(operand: Operation, within: Expr) -> Operation:
    if operand.type == BOOLEAN:
        return operand
    return Operation("!=", BOOLEAN, (as_number(operand, within), Operation("literal", NUMBER, value=0.0)))


def _is_na(operand: Operation) -> bool:
    return operand.name == "literal" and operand.value is None


def _alike(operands: list[Operation], within: Expr) -> tuple[Operation, ...]:
    """Operands that are compared or chosen between: all numbers if one is, else as they are."""
    present = [operand for operand in operands if not _is_na(operand)]
    if any(operand.type == NUMBER for operand in present):
        return tuple(as_number(operand, within) for operand in operands)
    kinds = {operand.type for operand in present}
    if VECTOR in kinds or (BOOLEAN in kinds and kinds - {BOOLEAN, UNKNOWN}):
        raise DataError(f'"{show(within)}" mixes {" and ".join(sorted(kinds))} values. Cast them to one type.')
    kind = present[0].type if present else NUMBER
    return tuple(Operation("literal", kind) if _is_na(operand) else operand for operand in operands)


def _binary(left: Operation, operator: str, tree: Expr, types: Mapping[str, str], within: Expr) -> Operation:
    if operator == "%in%":
        members = tree.arguments if isinstance(tree, Call) and tree.function == "c" else (tree,)
        options = [interpret(member, types) for member in members]
        if not options or any(option.name != "literal" or option.value is None for option in options):
            raise FormulaError(f'In "{show(within)}", %in% needs a list of constants, such as c("a", "b").')
        return Operation("in", BOOLEAN, _alike([left, *options], within))
    if operator == ":":
        raise FormulaError(f'In "{show(within)}", ":" has no meaning inside a function. Use * for a product.')
    right = interpret(tree, types)
    if operator in COMPARISONS:
        return Operation(operator, BOOLEAN, _alike([left, right], within))
    if operator in ("&", "|"):
        return Operation(operator, BOOLEAN, (_truth(left, within), _truth(right, within)))
    a, b = as_number(left, within), as_number(right, within)
    if operator in ("%%", "%/%"):
        quotient = Operation("floor", NUMBER, (Operation("/", NUMBER, (a, b)),))
        return quotient if operator == "%/%" else Operation("-", NUMBER, (a, Operation("*", NUMBER, (b, quotient))))
    return Operation(operator, NUMBER, (a, b))


def _call(call: Call, types: Mapping[str, str]) -> Operation:
    function, trees = call.function, call.arguments
    if function.lower() in _ADVICE and function != "C":
        raise FormulaError(f'{function}() cannot be used as in "{show(call)}". {_ADVICE[function.lower()]}')
    if function == "log" and [key for key, _ in call.keywords] == ["base"]:
        trees += (call.keywords[0][1],)
    elif call.keywords:
        advice = "Choose the reference with referenceLevels." if function in FACTOR_CALLS else "Give them by position."
        raise FormulaError(f'"{show(call)}": {function}() takes no named arguments here. {advice}')
    operands = [interpret(tree, types) for tree in trees]
    name = _RENAMED.get(function, function)

    def take(*counts: int) -> None:
        if len(operands) not in counts:
            wanted = " or ".join(map(str, counts))
            raise FormulaError(f'"{show(call)}": {function}() takes {wanted} arguments, not {len(operands)}.')

    if function == "I" or function in FACTOR_CALLS:
        take(1)
        return operands[0]
    if function in ("as.numeric", "as.double"):
        take(1)
        return as_number(operands[0], call)
    if function == "is.na":
        take(1)
        return Operation("is.na", BOOLEAN, (operands[0],))
    if function == "ifelse":
        take(3)
        yes, no = _alike(operands[1:], call)
        return Operation("ifelse", yes.type if yes.type == no.type else UNKNOWN, (_truth(operands[0], call), yes, no))
    if function == "log" and len(operands) == 2:
        # R puts the base second; Spark SQL puts it first.
        return Operation("/", NUMBER, tuple(Operation("ln", NUMBER, (as_number(o, call),)) for o in operands))
    if name in MATH or name in ("min", "max", "^"):
        take(1 if name in MATH else 2)
        return Operation(name, NUMBER, tuple(as_number(operand, call) for operand in operands))
    if not function.isascii() or function.lower() not in ROW_FUNCTIONS:
        hint = suggest(function, [*_OWN, *sorted(ROW_FUNCTIONS)])
        raise FormulaError(
            f'"{show(call)}": a formula cannot call {function}(), only Spark SQL\'s built-in functions of one row. '
            + (hint if hint.startswith("Did") else "Compute it as a column first.")
        )
    # R rounds halves to even, which Spark calls bround.
    return Operation("spark", UNKNOWN, tuple(operands), "bround" if function == "round" else function)
