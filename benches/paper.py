"""The experiments of the SieveIVF paper. Writes docs/reference/paper-results.md and docs/images/paper.png.

    python benches/paper.py [code] [sparse] [dense] [large-sparse] [large-dense] [--scale 0.01]

Each workload's figures are kept, so a run of some leaves those of the others as they were.
A large part has the paper's 9.9M rows, needs 30 GB of disk, and only prints its table.
"""

import argparse
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import lance
import numpy as np
import pyarrow.parquet as pq

import paper_large
import paper_report
from harness import ROUNDS, SCRATCH, Statement, middle
from splits import SYNTHETIC, Split, real_split, synthetic_split
from truth import best_scores, recall

QUERIES = 100_000
# For the sweeps that repeat a full probe many times.
FEW = 10_000
WINDOWS = (2, 4, 8, 12, 16)
SCHEDULERS = ("serial", "continuous", "lookahead")
BATCH_SIZES = (1, 10, 100, 1000, 10_000, QUERIES)
THRESHOLDS = (0.1, 0.3, 0.5, 0.7, 0.85, 0.95)
KS = (5, 10, 20, 50)
PROBES = (2, 4, 6, 8, 12, 16, 24)

HNSW_BUILD = """
import lance, sys
dataset = lance.dataset(sys.argv[1])
centroids = dataset.centroids(index_name="embedding_idx")
dataset.create_index("embedding", "IVF_RQ", metric="cosine", num_bits=1, replace=True,
                     num_partitions=len(centroids), ivf_centroids=centroids)
"""


@dataclass
class Run:
    statements: list[Statement]
    path: Path

    @property
    def seconds(self) -> float:
        return middle(self.statements).seconds

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        table = pq.read_table(self.path)
        return table["query_id"].to_numpy(), table["similarity"].to_numpy()


class Experiments:
    """Queues statements for one process. Truth is 'exact', which search.py checks against brute force."""

    def __init__(self, split: Split) -> None:
        self.split, self.script = split, split.script()

    def select(self, window: object, count: int = QUERIES, first: int = 0, **options: float) -> str:
        named = "".join(f", {key} => {value}" for key, value in {"tau": self.split.tau, **options}.items())
        queries = f"(SELECT * FROM queries WHERE id BETWEEN {first} AND {first + count - 1})"
        queries = "queries.embedding" if count == QUERIES else queries
        return f"SELECT query_id, match_id, similarity FROM vector_search(corpus, {queries}, window => {window}{named})"

    def warm(self, window: object, **options: float) -> None:
        """The sketches are made anew when a search wants another width."""
        self.script.collect(self.select(window, 60 if window in ("full", "exact") else 1000, 0, **options))

    def run(self, window: object, count: int = QUERIES, **options: float) -> Run:
        self.warm(window, **options)
        # An exact search gives the truth, and its time is not used.
        rounds = 1 if window == "exact" else ROUNDS
        select = self.select(window, count, 0, **options)
        return Run([self.script.collect(select) for _ in range(rounds)], self.script.save())

    def analyze(self, window: object) -> list[Statement]:
        self.warm(window)
        return [self.script.add(f"EXPLAIN ANALYZE {self.select(window)}") for _ in range(ROUNDS)]

    def calls(self, window: object, size: int) -> list[Statement]:
        """Statements of `size` queries each, taken from tables of just that size."""
        self.warm(window)
        self.script.add(f"CREATE OR REPLACE TABLE call AS SELECT * FROM queries WHERE id < {size * 20}")
        statements = []
        for at in range(min(20, max(ROUNDS, 2000 // size))):
            self.script.add(f"CREATE OR REPLACE TABLE one AS SELECT * FROM call WHERE id / {size} = {at}")
            statements.append(self.script.collect(self.select(window).replace("queries.", "one.")))
        return statements

    def scheduler(self, name: str) -> None:
        self.script.add(f"SET sieve.scheduler = {name}")


def measure(split: Split) -> dict[str, object]:
    e = Experiments(split)
    exact, full, auto, chosen = e.run("exact", k=50), e.run("full"), e.run("auto"), e.analyze("auto")
    windows = {window: e.run(window) for window in WINDOWS}
    probes = {nprobe: e.run("full", nprobe=nprobe) for nprobe in PROBES}
    thresholds = {tau: [e.run(w, FEW if tau > 0.8 else FEW // 10, tau=tau) for w in ("full", 8)] for tau in THRESHOLDS}
    ks = {k: [e.run(window, FEW, k=k) for window in ("full", 8)] for k in KS}
    calls = {"full": [e.calls("full", size) for size in BATCH_SIZES[:-1]] + [full.statements]}
    schedulers = {}
    for name in SCHEDULERS:
        e.scheduler(name)
        schedulers[name] = e.analyze(8)
        if name != "serial":
            calls[name] = [e.calls(8, size) for size in BATCH_SIZES[:-1]] + [schedulers[name]]
    e.script.run()
    truth = best_scores(QUERIES, *exact.scores(), 50)

    def found(run: Run, count: int = QUERIES, k: int = 10) -> float:
        return recall(truth[:count, :k], *run.scores())

    def point(run: Run) -> dict[str, float]:
        return {"speedup": full.seconds / run.seconds, "loss": 100 * (found(full) - found(run)), "recall": found(run)}

    def seconds(name: str) -> np.ndarray:
        return np.array([np.median([call.seconds for call in group]) for group in calls[name]])

    figures: dict[str, object] = {
        "workload": {
            "tau": split.tau,
            "empty": float(np.isnan(truth[:, 0]).mean()),
            "rate": QUERIES / full.seconds,
            "recall": found(full),
        },
        "windows": {window: point(run) for window, run in windows.items()},
        "probes": {nprobe: point(run) for nprobe, run in probes.items()},
        "auto": {**point(auto), "window": chosen[0].metric("chosen_window")},
        "schedulers": {
            name: {"speedup": full.seconds / s.seconds, "microbatch": s.metric("mean_microbatch")}
            for name, s in zip(schedulers, map(middle, schedulers.values()), strict=True)
        },
        "batches": {
            name: dict(zip(BATCH_SIZES, seconds("full") / seconds(name), strict=True)) for name in SCHEDULERS[1:]
        },
        "thresholds": {tau: runs[0].seconds / runs[1].seconds for tau, runs in thresholds.items()},
        "ks": {
            k: {"speedup": a.seconds / b.seconds, "loss": 100 * (found(a, FEW, k) - found(b, FEW, k))}
            for k, (a, b) in ks.items()
        },
    }
    return {**figures, "assignment": {"exact": assignment(split, truth), "HNSW": hnsw_assignment(split, truth)}}


def assignment(split: Split, truth: np.ndarray) -> dict[str, float]:
    e = Experiments(split)
    runs = [e.run(window, FEW) for window in ("full", 8)]
    e.script.collect("SELECT misassigned_share FROM index_stats(corpus, sample => 50000)")
    stats = e.script.save()
    e.script.run()
    full, windowed = (recall(truth[:FEW, :10], *run.scores()) for run in runs)
    return {"misassigned": pq.read_table(stats)[0][0].as_py(), "loss": 100 * (full - windowed)}


def hnsw_assignment(split: Split, truth: np.ndarray) -> dict[str, float]:
    """The same centroids, with rows assigned through Lance's graph. Lance reads the switch once a process."""
    before = lance.dataset(split.corpus)
    try:
        environment = {**os.environ, "LANCE_USE_HNSW_SPEEDUP_INDEXING": "enabled"}
        subprocess.run([sys.executable, "-c", HNSW_BUILD, str(split.corpus)], env=environment, check=True)
        return assignment(split, truth)
    finally:
        before.restore()


def main() -> None:
    names = ("code", *SYNTHETIC)
    large = {f"large-{name}": name for name in SYNTHETIC}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=[*names, "large-sparse"], metavar="PART")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of its rows that a large part runs on")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= {*names, *large}:
        parser.error(f"the parts are {', '.join([*names, *large])}")
    if not 0.001 <= arguments.scale <= 1:
        parser.error("--scale must be from 0.001 to 1")
    paths = {name: SCRATCH / f"paper-{name}.json" for name in names}
    for name in arguments.parts:
        if name in large:
            print(paper_large.measure(large[name], arguments.scale), flush=True)
            continue
        figures = measure(synthetic_split(name) if name in SYNTHETIC else real_split(name)[0])
        paths[name].write_text(json.dumps(figures))
        paper_report.write({name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()})


if __name__ == "__main__":
    main()
