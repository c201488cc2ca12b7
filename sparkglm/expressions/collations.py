"""When two texts are the same value: Spark's CHAR(n), which pads with spaces, and its collations."""

import pyarrow as pa
import pyarrow.compute as pc

from sparkglm.expressions.operations import TEXT, Operation

BINARY = "UTF8_BINARY"
#: For each collation that needs no ICU library, the operations that make its equal texts identical.
KEY_STEPS = {
    BINARY: (),
    "UTF8_BINARY_RTRIM": ("rtrim",),
    "UTF8_LCASE": ("lower",),
    "UTF8_LCASE_RTRIM": ("rtrim", "lower"),
}
TEXT_OPERATIONS = ("pad", "rtrim", "lower")


def keyed(text: Operation, collation: str) -> Operation:
    """Text that compares by code point as `text` does under the collation."""
    if text.name == "literal":
        return text if text.value is None else Operation("literal", TEXT, value=keys([text.value], collation)[0])
    for step in KEY_STEPS[collation]:
        text = Operation(step, TEXT, (text,))
    return text


def keys(texts: list[str], collation: str) -> list[str]:
    values = pa.array(texts, pa.string())
    for step in KEY_STEPS[collation]:
        values = on_arrow(step, values)
    return values.to_pylist()


def padded(text: Operation, length: int) -> Operation:
    """With its trailing spaces as a CHAR of this length has them. Longer text is not cut."""
    if text.name == "literal":
        return text if text.value is None else Operation("literal", TEXT, value=text.value.rstrip(" ").ljust(length))
    return Operation("pad", TEXT, (text,), length)


def on_arrow(name: str, texts: pa.Array | pa.ChunkedArray, length: int = 0) -> pa.Array | pa.ChunkedArray:
    if name == "lower":
        # UTF8_LCASE departs from Unicode's simple mapping in these two letters.
        return pc.replace_substring(pc.utf8_lower(pc.replace_substring(texts, "\u0130", "i\u0307")), "\u03c2", "\u03c3")
    return pc.utf8_rpad(pc.utf8_rtrim(texts, " "), length)


def in_sql(name: str, text: str, length: int = 0) -> str:
    """`on_arrow`, as every engine spells it."""
    if name == "lower":
        return f"replace(lower(replace({text}, '\u0130', 'i\u0307')), '\u03c2', '\u03c3')"
    if name == "rtrim":
        return f"rtrim({text})"
    return f"CASE WHEN length(rtrim({text})) < {length} THEN rpad({text}, {length}, ' ') ELSE rtrim({text}) END"
