"""One process of two threads against two executors of one: on `code`, deduplicated and self-searched as four shards.

The arguments are the parts to run: dedup and search.
"""

import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pyarrow as pa
import pyarrow.parquet as pq

from harness import SCRATCH, SIEVE, SIEVE_ENV, Script, markdown, sieve
from workloads import CODE_ROWS, parquet_file

FOLDER = SCRATCH / "cluster"
SHARDS = [FOLDER / f"{shard}.lance" for shard in range(4)]


@contextmanager
def server(*arguments: str) -> Iterator[str]:
    """Yields the last word of the line that it logs when it is up."""
    log = FOLDER / f"{time.monotonic_ns()}.log"
    with log.open("w") as errors, subprocess.Popen([SIEVE, *arguments], stderr=errors, env=SIEVE_ENV) as process:
        try:
            while not log.read_text().endswith("\n"):
                time.sleep(0.1)
            yield log.read_text().split()[-1]
        finally:
            process.terminate()


@contextmanager
def cluster() -> Iterator[str]:
    with ExitStack() as stack:
        url = stack.enter_context(server("scheduler", "--port", "0"))
        for _ in range(2):
            stack.enter_context(server("executor", "--scheduler", url, "--threads", "1", "-m", "8G"))
        time.sleep(1)
        yield url


def self_search(split: str, *options: object) -> tuple[list[float], pa.Table]:
    """The seconds of a cold run and a warm one, and the rows."""
    script, tables = Script(), [str(shard) for shard in SHARDS]
    script.add(f"SET sieve.split = {split}")
    select = f"SELECT query_id, rank, match_id, similarity FROM vector_search({tables}, embedding, 0.95)"
    runs, path = [script.collect(select) for _ in range(2)], script.save()
    script.run(*options)
    return [run.seconds for run in runs], pq.read_table(path).sort_by(
        [("query_id", "ascending"), ("rank", "ascending")]
    )


def deduplicate(split: str, *options: object) -> tuple[float, pa.Table]:
    script, table = Script(), f"(SELECT id, embedding FROM '{parquet_file('code')}')"
    script.add(f"SET sieve.split = {split}")
    run = script.collect(f"SELECT id, duplicate_of FROM deduplicate({table}, embedding, 0.95)")
    path = script.save()
    script.run(*options)
    return run.seconds, pq.read_table(path).sort_by("id")


def dedup() -> None:
    local, expected = deduplicate("none", "--threads", 2)
    results = [("One process", f"{local:.1f}", "", "")]
    for name, split in (("partitions", "auto"), ("queries", "queries")):
        for log in FOLDER.glob("*.log"):
            log.unlink()
        with cluster() as url:
            seconds, found = deduplicate(split, "--cluster", url)
        assert found.equals(expected), f"the split by {name} changed the rows"
        logs = "".join(log.read_text() for log in FOLDER.glob("*.log"))
        shares = [int(rows) / len(expected) for rows in re.findall(r"joining (\d+) rows", logs)]
        held = (f"{max(shares):.0%}", f"{sum(shares):.2f}") if shares else ("All", "")
        results.append((f"Two executors, by {name}", f"{seconds:.1f}", *held))
    print(markdown(("Deduplicated on", "Seconds", "Most rows that a task holds", "Copies of a row shuffled"), results))


def search() -> None:
    for at, shard in enumerate(SHARDS):
        rows = f"SELECT id, embedding FROM '{parquet_file('code')}' WHERE id / {CODE_ROWS // len(SHARDS)} = {at}"
        sieve("--threads", 1, "-c", f"COPY ({rows}) TO '{shard}'")
        sieve("-c", f"CREATE INDEX ON '{shard}' (embedding)")
    local, expected = self_search("none", "--threads", 2)
    results = [("One process", *(f"{seconds:.1f}" for seconds in local))]
    for split in ("shards", "queries"):
        with cluster() as url:
            times, found = self_search(split, "--cluster", url)
        assert found.equals(expected), f"the split by {split} changed the rows"
        results.append(
            (f"Two executors, by {split}", *(f"{a:.1f} ({a / b:.2f}x)" for a, b in zip(times, local, strict=True)))
        )
    print(f"{len(expected):,} rows, the same in every run\n")
    print(markdown(("Run on", "Cold, s", "Warm, s"), results))


if __name__ == "__main__":
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    parts = {"dedup": dedup, "search": search}
    for part in sys.argv[1:] or parts:
        parts[part]()
    shutil.rmtree(FOLDER)
