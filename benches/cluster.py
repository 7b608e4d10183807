"""One process of two threads against two executors of one.

The part `dedup` deduplicates `code` and `sources`, from shards to shards. The part `search` searches `code` as four
Lance tables.
"""

import argparse
import filecmp
import re
import shutil
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from documents import sources
from harness import SCRATCH, SIEVE, SIEVE_ENV, Process, Script, markdown, sieve
from workloads import CODE_ROWS, parquet_file

FOLDER = SCRATCH / "cluster"
SHARDS = [FOLDER / f"{shard}.lance" for shard in range(4)]
CODE_SHARDS = 32
RUNS = 3


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    log: Path

    def peak_bytes(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024

    def seconds_by_stage(self) -> dict[str, float]:
        """The sum of the times that its tasks have logged, for each kind of task."""
        seconds: dict[str, float] = defaultdict(float)
        for stage, time_taken in re.findall(r"(\w+Exec) \d+ of \d+: (?:.* in )?([\d.]+) s", self.log.read_text()):
            seconds[stage] += float(time_taken)
        return seconds


@contextmanager
def server(*arguments: str) -> Iterator[Server]:
    """Yields once it has logged that it is up."""
    log = FOLDER / f"{time.monotonic_ns()}.log"
    with log.open("w") as errors, subprocess.Popen([SIEVE, *arguments], stderr=errors, env=SIEVE_ENV) as process:
        try:
            while not log.read_text().endswith("\n"):
                time.sleep(0.1)
            yield Server(process, log)
        finally:
            process.terminate()


@contextmanager
def cluster() -> Iterator[tuple[str, list[Server]]]:
    """Yields the scheduler's address, and the executors."""
    with ExitStack() as stack:
        url = stack.enter_context(server("scheduler", "--port", "0")).log.read_text().split()[-1]
        flags = ("--scheduler", url, "--threads", "1", "-m", "8G", "--work-dir", str(FOLDER))
        executors = [stack.enter_context(server("executor", *flags)) for _ in range(2)]
        time.sleep(1)
        yield url, executors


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


def code_in_shards() -> Path:
    folder = FOLDER / "code"
    folder.mkdir()
    table = pq.read_table(parquet_file("code"))
    step = -(-len(table) // CODE_SHARDS)
    for shard in range(CODE_SHARDS):
        pq.write_table(table.slice(shard * step, step), folder / f"part-{shard:03}.parquet")
    return folder


def deduplicate(folder: Path, output: Path, *flags: object) -> Process:
    shutil.rmtree(output, ignore_errors=True)
    return sieve("dedup", folder, "-q", "-o", f"{output}/", *flags)


def assert_same_shards(expected: Path, found: Path) -> None:
    names = sorted(path.name for path in expected.iterdir())
    assert names == sorted(path.name for path in found.iterdir()), "the cluster wrote other files"
    for name in names:
        # Parquet's row groups are sized by the writer's memory, so only the rows must agree.
        if name.endswith(".parquet"):
            assert pq.read_table(expected / name).equals(pq.read_table(found / name)), f"{name} differs"
        else:
            assert filecmp.cmp(expected / name, found / name, shallow=False), f"{name} differs"


def dedup(vectors: Path, texts: Path) -> None:
    """The targets are at most twice one process's time, and a client under 400 MB."""
    stages = {
        "OpenTablesExec": "Read",
        "DuplicatePairsExec": "Search",
        "KeepRuleExec": "Rule",
        "WriteShardExec": "Write",
    }
    totals, by_stage = [], []
    for folder, flags in (vectors, ("--tau", 0.95)), (texts, ("--text", "text", "--metric", "jaccard")):
        local, remote = [], []
        for _ in range(RUNS):
            local.append(deduplicate(folder, FOLDER / "here", *flags, "--threads", 2))
            with cluster() as (url, executors):
                remote.append(deduplicate(folder, FOLDER / "there", *flags, "--cluster", url))
                executor_bytes = max(executor.peak_bytes() for executor in executors)
                seconds = [executor.seconds_by_stage() for executor in executors]
            assert_same_shards(FOLDER / "here", FOLDER / "there")
        alone, shared = (statistics.median(run.seconds for run in runs) for runs in (local, remote))
        peaks = [*(max(run.peak_bytes for run in runs) for runs in (local, remote)), executor_bytes]
        times = (f"{alone:.1f}", f"{shared:.1f}", f"{shared / alone:.2f}x")
        totals.append((f"`{folder.name}`", *times, *(f"{peak / 1e6:,.0f}" for peak in peaks)))
        by_stage.append((f"`{folder.name}`", *(f"{sum(own[stage] for own in seconds):.1f}" for stage in stages)))
    header = ("Shards", "One process, s", "Cluster, s", "Ratio", "One process, MB", "Client, MB", "Executor, MB")
    print(markdown(header, totals))
    print(markdown(("Core-seconds of both executors", *stages.values()), by_stage))


def search() -> None:
    for at, shard in enumerate(SHARDS):
        rows = f"SELECT id, embedding FROM '{parquet_file('code')}' WHERE id / {CODE_ROWS // len(SHARDS)} = {at}"
        sieve("--threads", 1, "-c", f"COPY ({rows}) TO '{shard}'")
        sieve("-c", f"CREATE INDEX ON '{shard}' (embedding)")
    local, expected = self_search("none", "--threads", 2)
    results = [("One process", *(f"{seconds:.1f}" for seconds in local))]
    for split in ("shards", "queries"):
        with cluster() as (url, _):
            times, found = self_search(split, "--cluster", url)
        assert found.equals(expected), f"the split by {split} changed the rows"
        results.append(
            (f"Two executors, by {split}", *(f"{a:.1f} ({a / b:.2f}x)" for a, b in zip(times, local, strict=True)))
        )
    print(f"{len(expected):,} rows, the same in every run\n")
    print(markdown(("Run on", "Cold, s", "Warm, s"), results))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["dedup", "search"], metavar="dedup|search")
    parser.add_argument("--vectors", type=Path, help="a folder of shards with vectors, in place of `code`")
    parser.add_argument("--texts", type=Path, help="a folder of shards with `text`, in place of `sources`")
    arguments = parser.parse_args()
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    parts = {
        "dedup": lambda: dedup(arguments.vectors or code_in_shards(), arguments.texts or sources()),
        "search": search,
    }
    for name in arguments.parts:
        parts[name]()
    shutil.rmtree(FOLDER)


if __name__ == "__main__":
    main()
