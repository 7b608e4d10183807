"""The daily run: a new process checks some arrivals against an indexed corpus, with k = 10.

The arguments are the parts to run: cold, which is the default, large, s3, days, year and wording.
The files are in the page cache.
Our time is the whole process, with exact scores. Lance's leaves out starting Python, and its scores are its codes'.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from documents import sources
from harness import ROUNDS, SCRATCH, SIEVE_ENV, Process, markdown, middle, read_pairs, read_vectors, sieve, vector_table
from s3_server import BUCKET, serving
from splits import real_split

K, MEGABYTE = 10, 1e6
# Queries, and the least ratio to a cold Lance at nprobe 8.
COLD = {100: 2.0, 1_000: 4.0, 10_000: 8.0}
# Queries, and the least ratio to a warm Lance at nprobe 90, whose rate is measured on fewer.
MANY, MANY_TARGET, WARM_QUERIES = 100_000, 25.0, 4_000
COPIES, DAYS, WEEK, YEAR, DELAY = 10, 100, 7, 365, 0.02
# The files that arrive at a corpus of texts, and the most time that they may take, as a share of a run over both.
ARRIVALS, WORDING_TARGET = 10_000, 0.2
FOUND = SCRATCH / "daily-found.parquet"


@dataclass
class Bench:
    corpus: Path
    queries: np.ndarray
    base: np.ndarray
    tau: float

    def query_file(self, count: int) -> Path:
        path = SCRATCH / f"daily-queries-{count}.parquet"
        pq.write_table(vector_table(self.queries[:count]), path, use_dictionary=False)
        return path

    def select(self, corpus: object, queries: Path, window: str = "8") -> str:
        call = f"vector_search('{corpus}', (SELECT * FROM '{queries}'), {self.tau}, {K}, {window})"
        return f"SELECT query_id, match_id, similarity FROM {call}"

    def ours(self, corpus: object, queries: Path, *flags: str, window: str = "8", read_from: str = "auto") -> Process:
        copy = f"COPY ({self.select(corpus, queries, window)}) TO '{FOUND}'"
        return sieve("-q", *flags, "-c", f"SET sieve.read_from = '{read_from}'; {copy}")

    def median(self, corpus: object, queries: Path, *flags: str) -> Process:
        return middle(self.ours(corpus, queries, *flags) for _ in range(ROUNDS))

    def lance(self, corpus: object, queries: Path, nprobe: int, state: str = "cold") -> float:
        arguments = (Path(__file__).with_name("lance_once.py"), corpus, queries, self.tau, K, nprobe, state)
        printed = subprocess.run([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True, check=True)
        seconds, matches = printed.stdout.split()
        assert int(matches), "Lance found nothing"
        return float(seconds)

    def recall(self, corpus: object, queries: Path) -> float:
        """Of the search that ran last."""
        found = found_pairs()
        self.ours(corpus, queries, window="'exact'")
        truth = found_pairs()
        return len(found & truth) / len(truth)

    @cached_property
    def shuffles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """An order and signs for the coordinates of each copy. It keeps every similarity within the copy."""
        random, dimension = np.random.default_rng(0), self.base.shape[1]
        signs = np.array([-1, 1], np.float32)
        return [(random.permutation(dimension), random.choice(signs, dimension)) for _ in range(COPIES)]


def found_pairs() -> set[tuple[int, int]]:
    return set(zip(*(ids.tolist() for ids in read_pairs(FOUND)), strict=True))


def cold(bench: Bench) -> str:
    rows = []
    for count in (*COLD, MANY):
        queries, runs, peer = bench.query_file(count), [], []
        scan = middle(bench.ours(bench.corpus, queries, read_from="table") for _ in range(ROUNDS))
        expected = found_pairs()
        for _ in range(ROUNDS):
            runs.append(bench.ours(bench.corpus, queries))
            if count in COLD:
                peer.append(bench.lance(bench.corpus, queries, 8))
            else:
                peer.append(bench.lance(bench.corpus, bench.query_file(WARM_QUERIES), 90, "warm") * MANY / WARM_QUERIES)
        assert found_pairs() == expected, "the rows depend on how the corpus is read"
        ours, theirs = middle(runs), middle(peer)
        rows.append(
            (
                f"{count:,}",
                f"{ours.seconds:.3f}",
                f"{ours.peak_bytes / MEGABYTE:.0f}",
                f"{scan.seconds:.2f}",
                f"{theirs:.3f}" + ("" if count in COLD else " (warm, nprobe 90)"),
                f"{theirs / ours.seconds:.1f}x",
                f"{COLD.get(count, MANY_TARGET):g}x",
            )
        )
    header = ("Cold queries", "Seconds", "Peak MB", "Reading the table", "Lance at nprobe 8", "Ratio", "Target")
    return markdown(header, rows)


def large(bench: Bench) -> str:
    """Each copy of the corpus lies in directions of its own, and the queries are dealt out among them."""
    corpus, marker = SCRATCH / "daily-large.lance", SCRATCH / "daily-large.indexed"

    def batches() -> Iterator[pa.RecordBatch]:
        for copy, (order, signs) in enumerate(bench.shuffles):
            for at in range(0, len(bench.base), 65_536):
                rows = bench.base[at : at + 65_536][:, order] * signs
                yield from vector_table(rows, copy * len(bench.base) + at).to_batches()

    if not (marker.exists() and corpus.exists()):
        shutil.rmtree(corpus, ignore_errors=True)
        lance.write_dataset(pa.RecordBatchReader.from_batches(vector_table(bench.base[:1]).schema, batches()), corpus)
        sieve("-c", f"CREATE INDEX ON '{corpus}' (embedding)")
        marker.touch()
    small_queries, large_queries = bench.query_file(1_000), SCRATCH / "daily-queries-large.parquet"
    parts = zip(np.array_split(read_vectors(small_queries), COPIES), bench.shuffles, strict=True)
    pq.write_table(vector_table(np.vstack([part[:, order] * signs for part, (order, signs) in parts])), large_queries)
    rows, first = [], 0.0
    for copies, path, queries in (1, bench.corpus, small_queries), (COPIES, corpus, large_queries):
        run = bench.median(path, queries, "--memory-limit", "1G")
        first = first or run.seconds
        figures = f"{run.seconds:.3f}", f"{run.seconds / first:.1f}x", f"{run.peak_bytes / MEGABYTE:.0f}"
        peer = middle(bench.lance(path, queries, 8) for _ in range(ROUNDS))
        rows.append((f"{copies * len(bench.base):,}", *figures, len(found_pairs()), f"{peer:.3f}"))
    header = ("Rows, for 1,000 queries under 1G", "Seconds", "Ratio (target 4x)", "Peak MB", "Matches", "Lance")
    return markdown(header, rows)


def s3(bench: Bench) -> str:
    rows, uri = [], f"s3://{BUCKET}/{bench.corpus.name}"
    with serving(bench.corpus.parent, DELAY) as store:
        for environment in os.environ, SIEVE_ENV:
            for key in [key for key in environment if key.upper().startswith("AWS_") or key.upper().endswith("_PROXY")]:
                del environment[key]
            environment.update(store.environment())
        for count in COLD:
            queries = bench.query_file(count)
            for name in "sieve", "Lance at nprobe 8":
                times = []
                for _ in range(ROUNDS):
                    store.sent.clear()
                    times.append(bench.ours(uri, queries).seconds if name == "sieve" else bench.lance(uri, queries, 8))
                traffic = f"{len(store.sent):,}", f"{sum(store.sent) / MEGABYTE:.0f}"
                rows.append((f"{count:,}", name, f"{middle(times):.2f}", *traffic))
            found = found_pairs()
            bench.ours(bench.corpus, queries)
            assert found == found_pairs(), "the rows depend on where the corpus is"
    return markdown((f"Queries, at {DELAY * 1000:.0f} ms a request", "", "Seconds", "Requests", "MB"), rows)


def days(bench: Bench) -> str:
    """The rows arrive in their own order, so later days differ from those that the centroids were trained on."""
    grown, at_once, arrivals = (SCRATCH / name for name in ("daily-grown.lance", "daily-once.lance", "day.parquet"))
    for path in grown, at_once:
        shutil.rmtree(path, ignore_errors=True)
    first, seconds, retrained = 0, list[float](), 0
    for day in np.array_split(bench.base, DAYS):
        pq.write_table(vector_table(day, first), arrivals, use_dictionary=False)
        run = sieve("dedup", arrivals, "--against", grown, "--tau", bench.tau, "--append", "--json")
        index = json.loads(run.stdout)["appended"]["index"]
        assert index != "stale", run.stderr
        first, seconds, retrained = first + len(day), [*seconds, run.seconds], retrained + (index == "retrained")
    sieve("-c", f"COPY (SELECT * FROM '{grown}') TO '{at_once}'; CREATE INDEX ON '{at_once}' (embedding)")
    rows = []
    for count in 1_000, 10_000, MANY:
        queries = bench.query_file(count)
        (once, once_recall), (daily, recall) = (
            (bench.median(path, queries).seconds, bench.recall(path, queries)) for path in (at_once, grown)
        )
        figures = f"{once:.3f}", f"{daily:.3f}", f"{daily / once:.2f}x", f"{once_recall:.4f}", f"{recall:.4f}"
        rows.append((f"{count:,}", *figures))
    header = ("Queries", "Indexed at once", f"After {DAYS} days", "Ratio (target 1.5x)", "Recall at once", "And after")
    note = (
        f"\n{lance.dataset(grown).count_rows():,} rows were kept. The median day took {np.median(seconds):.2f} s and "
        f"the longest {max(seconds):.2f} s; {retrained} trained the index again.\n"
    )
    return markdown(header, rows) + note


def year(bench: Bench) -> str:
    """The week after a year of days, on a corpus with weekly upkeep, on one with none, and on one written at once."""
    tended, untended, at_once = (SCRATCH / f"daily-year-{name}.lance" for name in ("tended", "untended", "once"))
    arrivals, kept = SCRATCH / "day.parquet", SCRATCH / "daily-kept.parquet"
    for path in tended, untended, at_once:
        shutil.rmtree(path, ignore_errors=True)

    def append(corpus: Path, *flags: object) -> Process:
        run = sieve("dedup", arrivals, "--against", corpus, "--tau", bench.tau, "--append", "--json", *flags)
        assert json.loads(run.stdout)["appended"]["index"] != "stale", run.stderr
        return run

    first, upkeep = 0, list[float]()
    for number, day in enumerate(np.array_split(bench.base, YEAR), 1):
        pq.write_table(vector_table(day, first), arrivals, use_dictionary=False)
        first += len(day)
        append(tended)
        append(untended)
        if number % WEEK == 0:
            # The simulated days are seconds apart, so no version is kept for its age.
            upkeep.append(sieve("-c", f"OPTIMIZE TABLE '{tended}'; VACUUM '{tended}' RETAIN 0 DAYS").seconds)
    sieve("-c", f"COPY (SELECT * FROM '{tended}') TO '{at_once}'; CREATE INDEX ON '{at_once}' (embedding)")
    size = len(bench.base) // YEAR

    def dropped(corpus: Path, *flags: str) -> tuple[Process, set[int]]:
        run = append(corpus, "-o", kept, "--force", *flags)
        return run, set(pq.read_table(arrivals)["id"].to_pylist()) - set(pq.read_table(kept)["id"].to_pylist())

    rows, once = [], 0.0
    for name, corpus in ("Written at once", at_once), ("With weekly upkeep", tended), ("With none", untended):
        fragments = len(lance.dataset(corpus).get_fragments())
        stored = sum(file.stat().st_size for file in corpus.rglob("*") if file.is_file())
        times, found, wanted = list[float](), 0, 0
        # A single day may happen to be one that merges large segments of the index.
        for start in range(0, WEEK * size, size):
            day = bench.queries[start : start + size]
            pq.write_table(vector_table(day, first + start), arrivals, use_dictionary=False)
            truth = dropped(corpus, "--window", "exact")[1]
            sieve("undo", corpus)
            run, ids = dropped(corpus)
            times.append(run.seconds)
            found += len(ids & truth)
            wanted += len(truth)
        seconds = float(np.median(times))
        once = once or seconds
        figures = f"{seconds:.3f}", f"{seconds / once:.2f}x", f"{max(times):.3f}", f"{found / wanted:.4f}"
        rows.append((name, *figures, fragments, f"{stored / MEGABYTE:.0f}"))
    title = f"The week after {YEAR} days"
    header = (title, "Median day, seconds", "Ratio (target 1.5x)", "Longest", "Recall", "Fragments", "MB on disk")
    note = f"\nThe median upkeep took {np.median(upkeep):.2f} s and the longest {max(upkeep):.2f} s.\n"
    return markdown(header, rows) + note


def wording(shards: Path, count: int) -> str:
    """The last `count` files of `shards` arrive at a corpus that was made of the others."""
    earlier, arrivals, corpus = (SCRATCH / f"daily-{name}" for name in ("earlier.jsonl", "day.jsonl", "texts.lance"))
    files = [line for shard in sorted(shards.iterdir()) for line in shard.read_bytes().splitlines(keepends=True)]
    earlier.write_bytes(b"".join(files[:-count]))
    arrivals.write_bytes(b"".join(files[-count:]))
    del files

    def day(*flags: object) -> Process:
        run = sieve("dedup", arrivals, *flags, "--against", corpus, "--append")
        sieve("undo", corpus)
        return run

    rows = []
    for metric in "jaccard", "identical":
        flags = "--text", "text", "--metric", metric, "--json"
        shutil.rmtree(corpus, ignore_errors=True)
        sieve("dedup", earlier, *flags, "--against", corpus, "--append")
        output = "-o", SCRATCH / "clean.jsonl", "--force"
        both = np.median([sieve("dedup", shards, *flags, *output).seconds for _ in range(ROUNDS)])
        runs = [day(*flags) for _ in range(ROUNDS)]
        exact = day(*flags, "--window", "exact")
        seconds = np.median([run.seconds for run in runs])
        dropped = (f"{json.loads(run.stdout)['dropped']:,}" for run in (runs[0], exact))
        figures = f"{both:.2f}", f"{seconds:.2f}", f"{seconds / both:.2f}", f"{runs[0].peak_bytes / MEGABYTE:.0f}"
        rows.append((metric, *figures, *dropped))
    share = f"Share (target {WORDING_TARGET})"
    return markdown((f"{count:,} files", "A run over both", "The day", share, "Peak MB", "Dropped", "If exact"), rows)


PARTS = {"cold": cold, "large": large, "s3": s3, "days": days, "year": year}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cold"], metavar="|".join([*PARTS, "wording"]))
    parser.add_argument("--shards", type=Path, help="a folder of JSON Lines with `text`, in place of `sources`")
    parser.add_argument("--arrivals", type=int, default=ARRIVALS, help="how many of its rows make the day")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= {*PARTS, "wording"}:
        parser.error(f"the parts are {', '.join(PARTS)} and wording")
    if names := [name for name in arguments.parts if name in PARTS]:
        split, queries, base = real_split("code")
        bench = Bench(split.with_default_index().corpus, queries, base, split.tau)
        for name in names:
            print(PARTS[name](bench), flush=True)
    if "wording" in arguments.parts:
        print(wording(arguments.shards or sources(), arguments.arrivals))


if __name__ == "__main__":
    main()
