"""Draws a few rows as a table of text, in the style of the `sieve` shell."""

import unicodedata

import pyarrow as pa

# Of a list or a byte string, only this many items are read, since no more would fit in a cell.
MOST_ITEMS = 32


def draw(rows: pa.Table, width: int) -> str:
    """A cell of over `width` characters is cut short."""
    columns = [
        [fit(name, width), *(fit(describe(value), width) for value in column)]
        for name, column in zip(rows.column_names, rows.columns, strict=True)
    ]
    widths = [max(map(shown_width, column)) for column in columns]
    rule = "+" + "+".join("-" * (size + 2) for size in widths) + "+"
    header, *body = (
        "|" + "".join(f" {cell}{' ' * (size - shown_width(cell))} |" for cell, size in zip(line, widths, strict=True))
        for line in zip(*columns, strict=True)
    )
    return "\n".join([rule, header, rule, *body, *([rule] if body else [])])


def describe(value: pa.Scalar) -> str:
    if not value.is_valid:
        return "NULL"
    if isinstance(value, pa.DictionaryScalar):
        return describe(value.value)
    if isinstance(value, pa.StructScalar):
        return "{" + ", ".join(f"{name}: {describe(part)}" for name, part in value.items()) + "}"
    if isinstance(value, pa.ListScalar):
        more = ["…"] if len(value.values) > MOST_ITEMS else []
        return "[" + ", ".join([*map(describe, value.values[:MOST_ITEMS]), *more]) + "]"
    if isinstance(value, pa.BinaryScalar) and not isinstance(value, pa.StringScalar):
        stored = value.as_buffer()
        return stored[:MOST_ITEMS].to_pybytes().hex() + ("…" if stored.size > MOST_ITEMS else "")
    # Arrow writes a float32 with only the digits that it has, and can write times that Python's own types cannot hold.
    try:
        return str(value.cast(pa.large_string()).as_py())
    except pa.ArrowException:
        return str(value)


def fit(text: str, width: int) -> str:
    """On one line, and with no character that a terminal would act on."""
    cut = text if len(text) <= width else text[: width - 1] + "…"
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in cut)


def shown_width(text: str) -> int:
    """The columns that `text` takes in a terminal."""
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text if not unicodedata.combining(c))
