"""A result as a notebook shows it."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

# Their similarity, the dropped row's text, and the kept row's.
ExamplePair = tuple[float, str, str]

COUNTS = {
    "rows": "Rows",
    "kept": "Kept",
    "dropped": "Dropped",
    "unusable": "Unusable",
    "largest_group": "Largest group",
}
MAX_TEXT = 300


def summary_html(summary: Mapping[str, Any], examples: Sequence[ExamplePair]) -> str:
    counts = [f"{summary['tau']:g}", *(f"{summary[key]:,}" for key in COUNTS)]
    markup = table(["Threshold", *COUNTS.values()], [counts])
    if examples:
        rows = [[f"{similarity:.3f}", shorten(dropped), shorten(kept)] for similarity, dropped, kept in examples]
        markup += table(["Similarity", "Dropped", "In favour of"], rows)
    # The classes keep a notebook from reading text between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


def shorten(text: str) -> str:
    return text if len(text) <= MAX_TEXT else text[:MAX_TEXT] + "…"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    return (
        f"<table><thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )
