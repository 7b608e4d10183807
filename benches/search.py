"""vector_search against Faiss and Lance, each tuned to a recall. Writes docs/images/search.png.

    python benches/search.py [code] [packages] [mpnet] [fashion] [sparse]

`code:0.9` runs one threshold. Points are kept, so a run of some leaves those of the others in the picture.
The tables' rates are medians of three, but for those of `'exact'` and NumPy, which find the truth in one run.
"""

import json
import sys
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import search_plot
from harness import KERNELS, ROUNDS, SCRATCH, Statement, markdown, middle, read_pairs, timed, unit
from peers import K, Peer, faiss_ladders, lance_peer
from splits import Split, load_split
from truth import TIE, Pairs, best_scores, candidates, cosines, recall

THRESHOLDS = {"code": (0.95, 0.90, 0.85), "packages": (0.90,), "mpnet": (0.90,), "fashion": (0.95,), "sparse": (0.93,)}
TARGET = 0.995
WINDOWS = ("1", "2", "3", "4", "6", "8", "12", "16", "24", "32", "48")
# The first queries: for NumPy's brute force, and for the peers' sweeps.
CHECKED, SWEPT = 2048, 4000


@dataclass
class Point:
    family: str
    setting: str
    rate: float
    recall: float
    false_pairs: int

    @property
    def seconds(self) -> float:
        """For one query."""
        return 1 / self.rate

    def row(self, ours: "Point") -> tuple[object, ...]:
        figures = f"{self.rate:,.0f}", f"{ours.rate / self.rate:.1f}x", f"{self.recall:.4f}", self.false_pairs
        return (f"{self.family}, {self.setting}", *figures)


class Workload:
    def __init__(self, name: str, taus: tuple[float, ...]) -> None:
        self.split, queries, self.base = load_split(name)
        self.queries, self.taus = unit(queries), taus
        self.stored_queries, self.own = queries, self.split.with_default_index()
        self.truth: dict[float, np.ndarray] = {}

    def run_ours(self, split: Split, cases: list[tuple[float, str]], kernel: str = "auto") -> list[tuple[Path, float]]:
        """Each case's result and seconds, in one warm process."""
        script, runs = split.script(), list[tuple[Statement, Path]]()
        script.add(f"SET sieve.kernel = {kernel}")
        for tau, window in cases:
            select = f"SELECT query_id, match_id, similarity FROM vector_search(corpus, QUERIES, {tau}, {K}, {window})"
            # The whole statement, as the peers also run more than once in their process.
            warming = 20 if window == "'exact'" else len(self.queries)
            script.collect(select.replace("QUERIES", f"(SELECT * FROM queries LIMIT {warming})"))
            runs.append((script.collect(select.replace("QUERIES", "queries.embedding")), script.save()))
        script.run()
        return [(path, statement.seconds) for statement, path in runs]

    def point(self, family: str, setting: str, tau: float, count: int, pairs: Pairs, seconds: float) -> Point:
        scores = cosines(self.stored_queries, self.base, pairs)
        found = recall(self.truth[tau][:count], pairs[0], scores)
        return Point(family, setting, count / seconds, found, int((scores < tau - TIE).sum()))

    def ours(self, split: Split, cases: list[tuple[float, str]], kernel: str = "auto") -> list[Point]:
        family = "sieve" if split == self.own else "sieve on the paper's index"
        family += "" if kernel == "auto" else f" with {kernel}"
        return [
            self.point(family, f"window {window}", tau, len(self.queries), read_pairs(path), seconds)
            for (tau, window), (path, seconds) in zip(cases, self.run_ours(split, cases, kernel), strict=True)
        ]

    def peer(self, peer: Peer, tau: float, count: int) -> Point:
        count = min(count, len(self.queries))
        pairs, seconds = timed(partial(peer.search, self.queries[:count], tau))
        return self.point(peer.family, peer.setting, tau, count, pairs, seconds)

    def find_truth(self) -> dict[float, list[Point]]:
        """From 'exact', which must give NumPy's scores for the first queries. Returns both as points."""
        first, points = self.stored_queries[:CHECKED], {}
        base = unit(self.base)
        pairs, numpy_seconds = timed(lambda: candidates(unit(first), base, min(self.taus)))
        scores = cosines(first, self.base, pairs)
        runs = self.run_ours(self.own, [(tau, "'exact'") for tau in self.taus])
        for tau, (path, seconds) in zip(self.taus, runs, strict=True):
            found = pq.read_table(path)
            self.truth[tau] = best_scores(len(self.queries), found[0].to_numpy(), found[2].to_numpy(), K)
            expected = best_scores(CHECKED, pairs[0][scores >= tau], scores[scores >= tau], K)
            assert np.allclose(self.truth[tau][:CHECKED], expected, rtol=0, atol=TIE, equal_nan=True), "not exact"
            points[tau] = [
                Point("sieve", "window 'exact'", len(self.queries) / seconds, 1, 0),
                Point("NumPy", "brute force", CHECKED / numpy_seconds, 1, 0),
            ]
        return points

    def sweep_faiss(self) -> dict[float, list[tuple[Peer, Point]]]:
        """Climbs each ladder until it reaches the target at every threshold, or can no longer win."""
        swept: dict[float, list[tuple[Peer, Point]]] = {tau: [] for tau in self.taus}
        for ladder in faiss_ladders(self.split.name, self.base):
            before, first = 0.0, len(swept[self.taus[0]])
            for peer in ladder:
                # Faiss finds the same neighbours whatever the threshold.
                pairs, seconds = timed(partial(peer.search, self.queries[:SWEPT], min(self.taus)))
                scores = cosines(self.stored_queries, self.base, pairs)
                for tau in self.taus:
                    found = recall(self.truth[tau][:SWEPT], pairs[0], scores)
                    swept[tau].append((peer, Point(peer.family, peer.setting, SWEPT / seconds, found, 0)))
                worst = min(swept[tau][-1][1].recall for tau in self.taus)
                if worst >= TARGET + 0.002 or worst - before < 0.0001 and peer.family != "Faiss HNSW":
                    break
                before = worst
            # A lower rung does less work, so if it was timed as slower, that was the machine.
            for rungs in swept.values():
                for at in reversed(range(first, len(rungs) - 1)):
                    rungs[at][1].rate = max(rungs[at][1].rate, rungs[at + 1][1].rate)
        return swept

    def best_peer(self, swept: list[tuple[Peer, Point]], tau: float) -> tuple[Peer, Point]:
        """The fastest that reaches the target on all the queries, or else the most thorough."""
        likely = sorted((p for p in swept if p[1].recall >= TARGET - 0.0005), key=lambda p: -p[1].rate)
        tried = []
        for peer, _ in likely[:6] or [max(swept, key=lambda p: p[1].recall)]:
            tried.append((peer, self.peer(peer, tau, len(self.queries))))
            if tried[-1][1].recall >= TARGET:
                return tried[-1]
        return max(tried, key=lambda p: p[1].recall)


def same_index(w: Workload) -> list[Point]:
    """The paper's comparison, on partitions of about 4,096 rows."""
    ours = middle(w.ours(w.split, [(w.split.tau, "8")] * ROUNDS))
    peer = lance_peer(w.split.corpus, "Lance on the paper's index", 90)
    return [ours, middle(w.peer(peer, w.split.tau, SWEPT) for _ in range(ROUNDS))]


def run(name: str, taus: tuple[float, ...]) -> dict[float, list[Point]]:
    w = Workload(name, taus)
    points, swept = w.find_truth(), w.sweep_faiss()
    cases = [(tau, window) for tau in w.taus for window in WINDOWS]
    for (tau, _), point in zip(cases, w.ours(w.own, cases), strict=True):
        points[tau].append(point)
    windows = {
        tau: next((p for p in points[tau][2:] if p.recall >= TARGET), points[tau][0]).setting.split()[1]
        for tau in w.taus
    }
    rivals = {tau: w.best_peer(swept[tau], tau) for tau in w.taus}

    # In turns, so that a slow spell of the machine falls on both sides.
    turns: dict[float, list[tuple[Point, Point, Point]]] = {tau: [] for tau in w.taus}
    forced: dict[float, list[Point]] = {tau: [] for tau in w.taus}
    for turn in range(ROUNDS):
        for kernel in KERNELS[1:]:
            for tau, point in zip(w.taus, w.ours(w.own, list(windows.items()), kernel), strict=True):
                forced[tau].append(point)
        ours = w.ours(w.own, [(tau, window) for tau in w.taus for window in (windows[tau], "8")])
        for tau, tuned, default in zip(w.taus, ours[::2], ours[1::2], strict=True):
            peer, first = rivals[tau]
            turns[tau].append((tuned, default, w.peer(peer, tau, len(w.queries)) if turn else first))

    lances = [lance_peer(w.own.corpus, "Lance", nprobe, refine) for nprobe, refine in ((4, None), (8, None), (8, 2))]
    for tau in w.taus:
        tuned, default, rival = (middle(side) for side in zip(*turns[tau], strict=True))
        best = max((point for point in (tuned, default) if point.recall >= TARGET), key=lambda point: point.rate)
        lance_points = [middle(w.peer(peer, tau, SWEPT // 2) for _ in range(ROUNDS)) for peer in lances]
        rows = [best, *([default] if default.setting != best.setting else [])]
        narrower = [middle(forced[tau])] if forced[tau] else []
        rows += [*narrower, rival]
        rows += [lance_points[1], *points[tau][:2]]
        if tau == w.split.tau:
            rows += same_index(w)
        print(f"`{name}`: {len(w.base):,} x {w.base.shape[1]}, {len(w.queries):,} queries, tau {tau}\n")
        header = ("Method", "Queries/s", "Time over ours", "Recall", "Pairs below tau")
        print(markdown(header, [point.row(best) for point in rows]))
        for point in best, *narrower:
            print(f"{point.family}: {point.rate / rival.rate:.1f} times the speed of tuned Faiss\n", flush=True)
        points[tau] += [*(point for _, point in swept[tau]), *lance_points]
    return points


if __name__ == "__main__":
    paths = {name: SCRATCH / f"search-{name}.json" for name in THRESHOLDS}
    for argument in sys.argv[1:] or THRESHOLDS:
        workload, _, only = argument.partition(":")
        panels = json.loads(paths[workload].read_text()) if paths[workload].exists() else {}
        for tau, points in run(workload, (float(only),) if only else THRESHOLDS[workload]).items():
            panels[f"{workload}, tau {tau}"] = list(map(asdict, points))
        paths[workload].write_text(json.dumps(panels))
    kept = [json.loads(path.read_text()) for path in paths.values() if path.exists()]
    search_plot.draw({title: points for panels in kept for title, points in panels.items()}, TARGET)
