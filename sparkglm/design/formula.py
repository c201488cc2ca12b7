"""The algebra of model terms, by R's rules."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sparkglm.design.smooths import SmoothSpec, is_smooth, read_smooth
from sparkglm.design.syntax import Call, Chain, Dot, Expr, Literal, Name, Unary, columns_in, parse_sides, show, walk
from sparkglm.errors import FormulaError

#: Beside the columns that `.` stands for.
MAX_TERMS = 20_000
#: Variables handled while expanding. Products whose terms mostly repeat could take hours without passing MAX_TERMS.
MAX_STEPS = 10_000_000

_Terms = list[frozenset[Expr]]


@dataclass(frozen=True)
class Formula:
    """A model's columns, however the user chose them. A term is the variables that it multiplies."""

    labels: tuple[Expr, ...]
    terms: tuple[tuple[Expr, ...], ...]
    offsets: tuple[Expr, ...] = ()
    #: None where the formula does not say.
    intercept: bool | None = None
    smooths: tuple[SmoothSpec, ...] = ()
    #: For survival: the stop time, or the start and the stop. The label is then the event.
    times: tuple[Expr, ...] = ()
    strata: tuple[Expr, ...] = ()

    @property
    def variables(self) -> list[Expr]:
        groups = (*self.terms, *(smooth.variables for smooth in self.smooths))
        return list(dict.fromkeys(variable for group in groups for variable in group))


def read_formula(source: str, columns: Sequence[str], reserved: Iterable[str] = ()) -> Formula:
    """Expand a formula. `.` stands for the `columns` that are no `reserved` one, label, offset or smooth."""
    left, right = parse_sides(source)
    labels = left.arguments if isinstance(left, Call) and left.function == "cbind" and not left.keywords else (left,)
    times: tuple[Expr, ...] = ()
    if isinstance(left, Call) and left.function == "Surv":
        if left.keywords or len(left.arguments) not in (2, 3):
            raise FormulaError(f'"{show(left)}" must be Surv(time, event) or Surv(start, stop, event).')
        times, labels = left.arguments[:-1], left.arguments[-1:]
    if not labels or not all(columns_in(label) for label in labels):
        raise FormulaError(f'The left of the formula, "{show(left)}", names no column. Put the label there.')
    offsets = [node for node in walk(right) if _is_call(node, "offset")]
    smooths = {node: read_smooth(node) for node in walk(right) if isinstance(node, Call) and is_smooth(node)}
    smoothed = [margin.variable for smooth in smooths.values() for margin in smooth.margins]
    strata = [node for node in walk(right) if isinstance(node, Call) and node.function == "strata"]
    if any(node.keywords or not node.arguments for node in strata):
        raise FormulaError("strata() takes one or more columns, and nothing else.")
    taken, special = {*reserved, *columns_in(left, *offsets, *smoothed, *strata)}, {*offsets, *smooths, *strata}
    expander = _Expander([Name(column) for column in columns if column not in taken])
    terms = expander.expand(right, adding=True)
    for term in terms:
        if len(term) == 1 and term.intersection(labels):
            raise FormulaError(f'The label "{show(next(iter(term)))}" is on both sides of the formula. Remove it.')
        if len(term) == 1 or term.isdisjoint(special):
            continue
        if term.intersection(strata):
            raise FormulaError("strata() cannot be part of an interaction. Write x:g + strata(g).")
        if term.intersection(offsets):
            raise FormulaError("offset() cannot be part of an interaction. Add it to the formula with +.")
        raise FormulaError("A smooth cannot be part of an interaction. Use s(x, by=g), or te(x, z).")
    kept = special.intersection(variable for term in terms for variable in term)
    rank = {variable: position for position, variable in enumerate(expander.seen)}
    return Formula(
        labels,
        tuple(tuple(sorted(t, key=rank.__getitem__)) for t in sorted(terms, key=len) if not t & special),
        tuple(_only_argument(offset) for offset in dict.fromkeys(offsets) if offset in kept),
        expander.intercept,
        tuple(smooth for node, smooth in smooths.items() if node in kept),
        times,
        tuple(dict.fromkeys(part for node in strata if node in kept for part in node.arguments)),
    )


def mentioned_columns(source: str) -> list[str]:
    """Every column that a formula names, those that it subtracts included."""
    sides = parse_sides(source)
    calls = [node for side in sides for node in walk(side) if isinstance(node, Call) and is_smooth(node)]
    # A word given for a smooth's setting, as in bs=cr, has an error of its own.
    settings = columns_in(*(value for call in calls for keyword, value in call.keywords if keyword != "by"))
    return [name for name in columns_in(*sides) if name not in settings]


def _is_call(tree: Expr, *functions: str) -> bool:
    return isinstance(tree, Call) and tree.function in functions


def _only_argument(call: Expr) -> Expr:
    assert isinstance(call, Call)
    if len(call.arguments) != 1 or call.keywords:
        raise FormulaError(f'"{show(call)}": {call.function}() takes one column or expression.')
    return call.arguments[0]


class _Expander:
    def __init__(self, others: Sequence[Expr]) -> None:
        self.others = others
        self.seen: dict[Expr, None] = {}
        self.intercept: bool | None = None
        self.dot: _Terms = []
        self.steps = 0

    def expand(self, tree: Expr, adding: bool) -> _Terms:
        match tree:
            case Dot():
                self.dot = self.dot or self._variables(self.others)
                return self.dot
            case Literal(value) if isinstance(value, float) and value in (0, 1):
                self.intercept = bool(value) == adding
                return []
            case Unary("(" | "+", operand):
                return self.expand(operand, adding)
            case Unary("-", operand):
                self.expand(operand, not adding)
                return []
            case Chain((base, exponent), ("^",)):
                return self._power(self.expand(base, adding), exponent, tree)
            case Chain(operands, operators) if set(operators) <= {"+", "-", "*", "/", ":", "%in%"}:
                return self._chain(operands, operators, adding)
            case Name() | Call():
                return self._variables([tree])
            case Literal():
                raise FormulaError(
                    f"{show(tree)} is not a term. Put arithmetic inside I(), and a column's name in `backticks`."
                )
            case Chain(_, operators) if "|" in operators:
                raise FormulaError(f'"{show(tree)}" is not a term. For a logical "or", write I({show(tree)}).')
        return self._variables([tree])

    def _variables(self, variables: Sequence[Expr]) -> _Terms:
        self.seen.update(dict.fromkeys(variables))
        return [frozenset([variable]) for variable in variables]

    def _chain(self, operands: Sequence[Expr], operators: Sequence[str], adding: bool) -> _Terms:
        terms = dict.fromkeys(self.expand(operands[0], adding))
        for operator, operand in zip(operators, operands[1:], strict=True):
            right = self.expand(operand, adding != (operator == "-"))
            if operator == "+":
                terms.update(dict.fromkeys(right))
            elif operator == "-":
                for term in right:
                    terms.pop(term, None)
            else:
                terms = dict.fromkeys(self._combine(list(terms), operator, right))
            self._check(len(terms), len(right))
        self._check(len(terms), len(terms))
        return list(terms)

    def _power(self, base: _Terms, exponent: Expr, tree: Expr) -> _Terms:
        order = exponent.value if isinstance(exponent, Literal) else None
        if not isinstance(order, float) or order < 1 or not order.is_integer():
            raise FormulaError(
                f'In "{show(tree)}", ^ gives the order of interactions and needs a whole number. '
                f"For a power, write I({show(tree)})."
            )
        terms = base
        for _ in range(min(int(order), len(base)) - 1):
            terms = self._product(base, terms)
        return terms

    def _combine(self, left: _Terms, operator: str, right: _Terms) -> _Terms:
        if operator == ":":
            return self._product(left, right)
        if operator == "*":
            return left + right + self._product(left, right)
        self._check(0, sum(map(len, left + right)))
        if operator == "/":
            return left + self._product([frozenset().union(*left)], right)
        return self._product(left, [frozenset().union(*right)])

    def _product(self, left: _Terms, right: _Terms) -> _Terms:
        terms: dict[frozenset[Expr], None] = {}
        in_right = sum(map(len, right))
        for first in left:
            self._check(len(terms), 1 + len(first) * len(right) + in_right)
            terms.update(dict.fromkeys(first | second for second in right))
        self._check(len(terms), 0)
        return list(terms)

    def _check(self, terms: int, steps: int) -> None:
        self.steps += steps
        if terms > MAX_TERMS + len(self.dot):
            raise FormulaError(
                f"The formula expands to more than {MAX_TERMS:,} terms. Use fewer or lower interactions."
            )
        if self.steps > MAX_STEPS:
            raise FormulaError(
                f"The formula takes more than {MAX_STEPS:,} steps to expand. Use fewer or lower interactions."
            )
