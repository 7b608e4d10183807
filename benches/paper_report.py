"""Lays out the figures of paper.py beside the paper's own."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from harness import markdown

DOCS = Path(__file__).parent.parent / "docs"
Figures = dict[str, Any]
Row = tuple[str, Callable[[Figures], str], str]

HEAD = """# The paper's experiments: results

`make bench-paper` writes this page. [The paper's experiments](paper.md) explains it, and gives the hardware.
A speed-up is over `'full'` at nprobe 90, and a loss is in points of recall against it. The paper's column is
the range over its four 10M workloads, where its text gives one. Each time is the median of three runs or more.

![Four of the sweeps below](../images/paper.png)
"""


def trade(point: Figures) -> str:
    return f"{point['speedup']:.1f}x, loss {point['loss']:.2f}"


def over_equal_recall(figures: Figures) -> str:
    """Window 8 over the fixed nprobe that has its recall, interpolated as in the paper."""
    points = [*figures["probes"].values(), {"recall": figures["workload"]["recall"], "speedup": 1.0}]
    ours = figures["windows"]["8"]
    time = np.interp(ours["recall"], [p["recall"] for p in points], [1 / p["speedup"] for p in points])
    return f"{time * ours['speedup']:.2f}x"


def sweep(group: str, keys: Iterable[str], cell: Callable[[Any], str], paper: dict[str, str]) -> list[Row]:
    def row(key: str) -> Row:
        return key, lambda figures: cell(figures[group][key]), paper.get(key, "")

    return [row(key) for key in keys]


def sections(first: Figures) -> dict[tuple[str, str], list[Row]]:
    def batch(size: str) -> Row:
        paper = {"1": "0.99-1.29x / 2.5-2.8x", "100000": "3.89-7.40x / 4.12-7.86x"}.get(size, "")
        return size, lambda f: " / ".join(f"{by_size[size]:.1f}x" for by_size in f["batches"].values()), paper

    windows = {"2": "7.2-15.2x, loss up to 7.03", "8": "4.1-7.6x, loss 0.03-1.13", "16": "2.9-4.7x, loss 0.005-0.35"}
    schedulers = {"serial": "1.25-2.54x", "continuous": "3.89-7.40x, 24-51", "lookahead": "4.12-7.86x, 162-209"}
    return {
        ("Workloads", ""): [
            ("tau", lambda f: str(f["workload"]["tau"]), "0.85-0.93"),
            ("Queries with no neighbour", lambda f: f"{f['workload']['empty']:.0%}", "30-91%"),
            ("`'full'`, queries/s", lambda f: f"{f['workload']['rate']:,.0f}", ""),
            ("`'full'`, recall", lambda f: f"{f['workload']['recall']:.4f}", ""),
        ],
        ("Window", "W"): sweep("windows", first["windows"], trade, windows),
        ("Scheduler", "Speed-up, mean microbatch"): sweep(
            "schedulers", schedulers, lambda s: f"{s['speedup']:.1f}x, {s['microbatch']:,.0f}", schedulers
        ),
        ("Queries in a statement", "Continuous / lookahead"): [batch(size) for size in first["batches"]["lookahead"]],
        ("Threshold", "tau"): sweep(
            "thresholds", first["thresholds"], lambda x: f"{x:.2f}x", {"0.1": "0.71-0.99x", "0.95": "6.8-7.9x"}
        ),
        ("Matches a query", "k"): sweep(
            "ks", first["ks"], trade, dict.fromkeys(first["ks"], "3.9-9.6x, loss under 1.36")
        ),
        ("Fixed probing", "nprobe"): [
            *sweep("probes", first["probes"], trade, {}),
            ("Window 8 over the nprobe of equal recall", over_equal_recall, "1.09-1.22x"),
        ],
        ("Assignment", "Rows misassigned, loss at window 8"): sweep(
            "assignment",
            first["assignment"],
            lambda a: f"{a['misassigned']:.2%}, loss {a['loss']:.2f}",
            {"exact": "0%", "HNSW": "1.73-14.89%, 0.27-2.88 more loss"},
        ),
        ("Calibration", ""): [
            ("Chosen W", lambda f: f"{f['auto']['window']:.0f}", "3-14"),
            ("`'auto'`", lambda f: trade(f["auto"]), "2.77-9.16x, loss up to 0.61"),
        ],
    }


def plot(results: dict[str, Figures]) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    windows, batches, thresholds, ks = axes.flat
    for at, (name, figures) in enumerate(results.items()):
        style = {"color": f"C{at}", "marker": "o", "markersize": 4}
        for group, line, label in (("windows", "-", "window"), ("probes", ":", "fixed nprobe")):
            points = figures[group].values()
            windows.plot(
                [p["loss"] for p in points], [p["speedup"] for p in points], line, label=f"{name}, {label}", **style
            )
        for scheduler, line in (("lookahead", "-"), ("continuous", ":")):
            sizes = figures["batches"][scheduler]
            batches.plot([*map(int, sizes)], [*sizes.values()], line, label=f"{name}, {scheduler}", **style)
        thresholds.plot([*map(float, figures["thresholds"])], [*figures["thresholds"].values()], label=name, **style)
        ks.plot([*map(int, figures["ks"])], [p["speedup"] for p in figures["ks"].values()], label=name, **style)
    windows.set_xscale("symlog", linthresh=0.01)
    batches.set_xscale("log")
    for axis, label in zip(axes.flat, ("Recall lost, points", "Queries in a statement", "tau", "k"), strict=True):
        axis.set(xlabel=label, ylabel="Speed-up over 'full'", ylim=0)
        axis.legend(fontsize=7)
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images/paper.png", dpi=100)


def write(results: dict[str, Figures]) -> None:
    page = [HEAD]
    for (title, corner), rows in sections(next(iter(results.values()))).items():
        cells = [(label, *map(cell, results.values()), paper) for label, cell, paper in rows]
        page.append(f"## {title}\n\n" + markdown((corner, *(f"`{name}`" for name in results), "Paper"), cells))
    (DOCS / "reference/paper-results.md").write_text("\n".join(page))
    plot(results)
