"""Draws recall against speed."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

PICTURE = Path(__file__).parent.parent / "docs/images/search.png"
FAMILIES = {"sieve": "o", "Faiss fast scan": "s", "Faiss HNSW": "^", "Lance": "D", "NumPy": "*"}
# A log scale has no place for a search that misses nothing.
NONE_MISSED = 3e-5


def frontier(points: list[dict[str, Any]]) -> list[tuple[float, float]]:
    """The settings that no other beats on both counts, as the share missed and the rate."""
    kept: list[tuple[float, float]] = []
    for missed, rate in sorted((max(1 - p["recall"], NONE_MISSED), -p["rate"]) for p in points):
        if not kept or -rate > kept[-1][1]:
            kept.append((missed, -rate))
    return kept


def draw(panels: dict[str, list[dict[str, Any]]], target: float) -> None:
    rows = (len(panels) + 2) // 3
    figure, axes = plt.subplots(rows, 3, figsize=(12, 3.5 * rows), sharex=True, sharey=True, layout="constrained")
    for unused in axes.flat[len(panels) :]:
        unused.remove()
    for plot, (title, points) in zip(axes.flat, panels.items(), strict=False):
        for color, (family, marker) in enumerate(FAMILIES.items()):
            line = frontier([point for point in points if point["family"] == family])
            plot.loglog([x for x, _ in line], [y for _, y in line], marker=marker, color=f"C{color}", label=family)
        plot.axvline(1 - target, color="grey", linestyle=":")
        plot.set_xticks([0.1, 0.01, 0.001, NONE_MISSED], ["0.9", "0.99", "0.999", "1"])
        plot.set(title=title, xlim=(0.2, NONE_MISSED / 2))
        plot.grid(alpha=0.3)
    figure.supxlabel(f"Recall (dotted: {target})")
    figure.supylabel("Queries a second")
    axes.flat[len(panels) - 1].legend(loc="lower left")
    figure.savefig(PICTURE, dpi=90)
