"""A formula's calls to transforms, and the inputs that they read. No row is read here."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from sparkglm.data.table import Table
from sparkglm.errors import DataError, FormulaError
from sparkglm.expressions.operations import BOOLEAN, NUMBER, TEXT, cast_advice, is_factor_call
from sparkglm.expressions.syntax import Call, Expr, show, title, walk
from sparkglm.terms.transforms import chain
from sparkglm.terms.transforms.bands import Bands
from sparkglm.terms.transforms.base import Contrasts, OfFactor, OfNumber, ToColumns, Transform
from sparkglm.terms.transforms.registry import TRANSFORMS, read_transforms
from sparkglm.terms.transforms.relevel import Relevel


@dataclass(frozen=True)
class TransformCall:
    """A variable of a formula: an input, and the transforms around it, if any."""

    source: str
    expression: Expr
    transforms: tuple[Transform, ...]

    @property
    def keeps_missing(self) -> bool:
        return chain.keeps_missing(self.transforms)

    @property
    def has_closed_breaks(self) -> bool:
        """Whether the formula gives breaks that a value can lie outside. The input is then missing there."""
        return any(isinstance(first, Bands) and first.breaks and not first.is_open for first in self.transforms[:1])


def read_call(variable: Expr, categorical: Sequence[str], table: Table) -> TransformCall:
    source, transforms = read_transforms(variable)
    name = show(variable)
    for node in walk(source):
        if isinstance(node, Call) and node.function in TRANSFORMS and read_transforms(node)[1]:
            raise FormulaError(
                f'{node.function}() cannot be used as in "{name}": it learns from all the rows, so only another '
                "transform can hold it. Move the arithmetic inside it."
            )
    if not transforms:
        return TransformCall(title(source), source, ())
    _check_nesting(name, transforms)
    (kind,), first = table.types_of([source]), transforms[0]
    is_factor = kind in (TEXT, BOOLEAN) or is_factor_call(source) or title(source) in categorical
    if isinstance(first, OfNumber) and (is_factor or kind != NUMBER):
        found, advice = ("a factor", "Cast it to double.") if is_factor else (kind, cast_advice(kind))
        raise DataError(f'{name} needs a number, but "{title(source)}" is {found}. {advice}')
    if isinstance(first, OfFactor) and not is_factor:
        source = Call("factor", (source,))
    if isinstance(first, Bands) and not first.is_open:
        return TransformCall(f"{title(source)} within {name}", first.within(source), transforms)
    return TransformCall(title(source), source, transforms)


def _check_nesting(name: str, transforms: Sequence[Transform]) -> None:
    for inner, outer in pairwise(transforms):
        if isinstance(inner, ToColumns) != isinstance(outer, OfNumber):
            wanted, given = ("a number", "a factor") if isinstance(outer, OfNumber) else ("a factor", "numbers")
            advice = "" if isinstance(outer, OfNumber) else " Make bands of them with band() or cut()."
            raise FormulaError(
                f'In "{name}", {outer.function}() needs {wanted}, but {inner.function}() gives {given}.{advice}'
            )
        if isinstance(outer, Bands) and not outer.is_open:
            raise FormulaError(
                f'In "{name}", the bands of a transform must be open at both ends. Begin the breaks with -Inf and end '
                "them with Inf, or use band()."
            )
        if isinstance(inner, Contrasts) and isinstance(outer, Relevel):
            raise FormulaError(f'In "{name}", {inner.function}() has chosen the columns. Put relevel() inside it.')
