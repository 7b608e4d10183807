"""The paper's own size: 100,000 queries against 9.9M x 768, stored as float16, each search in a new process."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from harness import SCRATCH, Script, Statement, in_turns, markdown, middle, sieve, vector_table
from splits import SYNTHETIC, lance_partitions
from synthetic import CHUNK, chunks
from truth import best_scores, recall

ROWS, QUERIES, DIMENSION, TAU, K = 9_900_000, 100_000, 768, 0.93, 10
LIMIT_MIB, LEAST_LIMIT_MIB = 4096, 32


@dataclass
class Search:
    seconds: float
    peak_bytes: int
    found: pa.Table


@dataclass
class Workload:
    corpus: Path
    queries: Path

    def select(self, window: str) -> str:
        call = f"vector_search('{self.corpus}', (SELECT * FROM '{self.queries}'), {TAU}, {K}, {window})"
        return f"SELECT query_id, match_id, similarity FROM {call}"

    def search(self, window: str, *flags: str) -> Search:
        path = SCRATCH / "paper-large-found.parquet"
        process = sieve("-q", *flags, "-c", f"COPY ({self.select(window)}) TO '{path}'")
        found = pq.read_table(path).sort_by([("query_id", "ascending"), ("match_id", "ascending")])
        return Search(process.seconds, process.peak_bytes, found)

    def analyze(self, window: str) -> Statement:
        script = Script()
        statement = script.add(f"EXPLAIN ANALYZE {self.select(window)}")
        script.run()
        return statement


def workload(name: str, rows: int, count: int) -> Workload:
    """Made on first use. The first `count` rows that are drawn are the queries."""
    own = Workload(*(SCRATCH / f"paper-{name}-{rows}{ending}" for ending in (".lance", "-queries.parquet")))
    if own.queries.exists():
        return own
    shutil.rmtree(own.corpus, ignore_errors=True)
    parts = (part.astype(np.float16) for part in chunks(rows + count, DIMENSION, *SYNTHETIC[name]))
    first = next(parts)
    queries = vector_table(first[:count])

    def tables() -> Iterator[pa.Table]:
        yield vector_table(first[count:])
        for at, part in enumerate(parts, 1):
            yield vector_table(part, at * CHUNK - count)

    batches = (batch for table in tables() for batch in table.to_batches())
    lance.write_dataset(pa.RecordBatchReader.from_batches(queries.schema, batches), own.corpus)
    build = sieve("-c", f"CREATE INDEX ON '{own.corpus}' (embedding) WITH (partitions = {lance_partitions(rows)})")
    print(f"CREATE INDEX took {build.seconds:.0f} s and {build.peak_bytes / 1e9:.1f} GB, in one run\n", flush=True)
    pq.write_table(queries, own.queries, row_group_size=8192, use_dictionary=False)
    return own


def measure(name: str, scale: float) -> str:
    """`scale`, which is at most 1, shrinks the rows, the queries and the memory limit alike."""
    rows, count = int(ROWS * scale), int(QUERIES * scale)
    own, limit = workload(name, rows, count), f"{max(int(LIMIT_MIB * scale), LEAST_LIMIT_MIB)}M"
    searches = {
        "`'full'`, at nprobe 90": partial(own.search, "'full'"),
        "Window 8": partial(own.search, "8"),
        f"Window 8, under a limit of {limit}": partial(own.search, "8", "--memory-limit", limit),
    }
    plan = own.analyze("8")
    runs = [middle(turns) for turns in in_turns(*searches.values())]
    full, free, limited = runs
    assert free.found.equals(limited.found), "the rows depend on the memory limit"

    def scores(run: Search) -> tuple[np.ndarray, np.ndarray]:
        return run.found["query_id"].to_numpy(), run.found["similarity"].to_numpy()

    # An exact search would take most of an hour, so the loss is a share of what 'full' finds.
    truth = best_scores(count, *scores(full), K)
    lines = [
        (
            label,
            f"{run.seconds:.2f}",
            f"{full.seconds / run.seconds:.1f}x",
            f"{100 * (1 - recall(truth, *scores(run))):.2f}",
            f"{run.peak_bytes / 1e9:.2f}",
        )
        for label, run in zip(searches, runs, strict=True)
    ]
    lines.append(("The paper's window 8, at 9.9M rows", "", "4.1-7.6x", "0.03-1.13", ""))
    title = f"`{name}`, {rows:,} x {DIMENSION}, {count:,} cold queries"
    times = ", ".join(f"{step} {plan.metric(f'{step}_time'):.1f} s" for step in ("rank", "load", "search"))
    note = (
        f"\nWindow 8 made {plan.metric('partition_loads'):,.0f} reads of {lance_partitions(rows):,} partitions, "
        f"and took {plan.metric('rows_taken'):,.0f} rows from the table. Summed over its tasks: {times}.\n"
    )
    return markdown((title, "Seconds", "Speed-up", "Loss, points", "Peak GB"), lines) + note
