"""One process of two threads against two executors of one.

The part `dedup` deduplicates `code` and `sources`, from shards to shards. The part `search` searches `code` as four
Lance tables.
"""

import argparse
import filecmp
import json
import math
import re
import shutil
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from documents import sources
from harness import ROUNDS, SCRATCH, SIEVE, SIEVE_ENV, Process, Script, markdown, sieve
from workloads import CODE_ROWS, parquet_file

FOLDER = SCRATCH / "cluster"
SHARDS = [FOLDER / f"{shard}.lance" for shard in range(4)]
CODE_SHARDS = 32
# The steps of the cluster page's sizing, with the tasks that do them.
STEPS = {
    "o": "SurveyFilesExec",
    "r": "OpenTablesExec",
    "s": "DuplicatePairsExec",
    "k": "KeepRuleExec",
    "w": "WriteShardExec",
}
# The clusters that a billion rows are worked out for: their machines, and the cores of each.
MACHINES = (1, 10, 100)
CORES = 64


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    log: Path

    def peak_bytes(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024

    def total(self, pattern: str) -> float:
        """The sum of the numbers that the one group of `pattern` finds in its log."""
        return sum(map(float, re.findall(pattern, self.log.read_text())))

    def wait_for(self, pattern: str) -> str:
        """The first text in its log that matches."""
        deadline = time.monotonic() + 60
        while not (found := re.search(pattern, self.log.read_text())):
            assert self.process.poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.1)
        return found[0]


@contextmanager
def server(*arguments: str) -> Iterator[Server]:
    log = FOLDER / f"{time.monotonic_ns()}.log"
    with log.open("w") as errors, subprocess.Popen([SIEVE, *arguments], stderr=errors, env=SIEVE_ENV) as process:
        try:
            yield Server(process, log)
        finally:
            process.terminate()


@contextmanager
def cluster() -> Iterator[tuple[str, list[Server]]]:
    """Yields the scheduler's address, and the executors."""
    with ExitStack() as stack:
        scheduler = stack.enter_context(server("scheduler", "--port", "0"))
        url = scheduler.wait_for(r"df://\S+\n").strip()
        flags = ("--scheduler", url, "--threads", "1", "-m", "8G", "--work-dir", str(FOLDER))
        executors = [stack.enter_context(server("executor", *flags)) for _ in range(2)]
        scheduler.wait_for("executors running: 2")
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
    return sieve("dedup", folder, "-q", "--json", "-o", f"{output}/", *flags)


def assert_same_shards(expected: Path, found: Path) -> None:
    names = sorted(path.name for path in expected.iterdir())
    assert names == sorted(path.name for path in found.iterdir()), "the cluster wrote other files"
    for name in names:
        # Parquet's row groups are sized by the writer's memory, so only the rows must agree.
        if name.endswith(".parquet"):
            assert pq.read_table(expected / name).equals(pq.read_table(found / name)), f"{name} differs"
        else:
            assert filecmp.cmp(expected / name, found / name, shallow=False), f"{name} differs"


def core_seconds(executors: list[Server]) -> dict[str, float]:
    """The time of each step. That of `r` is one executor's, since each repeats it."""
    seconds = {
        step: sum(own.total(rf"{task} \d+ of \d+: (?:.* in )?([\d.]+) s") for own in executors)
        for step, task in STEPS.items()
    }
    indexing = sum(own.total(r"indexed in ([\d.]+) s") for own in executors)
    seconds["s"] -= indexing
    seconds["r"] = (seconds["r"] + indexing) / len(executors)
    return seconds


def billion_row_hours(per_row: dict[str, float], rows: int, growth: float, machines: int) -> float:
    """The formula of the cluster page."""
    grown = growth ** math.log10(1e9 / rows)
    repeated = grown * (per_row["r"] + per_row["k"]) / CORES
    shared = (per_row["o"] + grown * per_row["s"] + per_row["w"]) / (machines * CORES)
    return float(1e9 * (repeated + shared) / 3600)


def dedup(vectors: Path, texts: Path, runs: int, growth: float) -> None:
    """The targets are at most twice one process's time, and a client under 400 MB."""
    totals, costs, hours = [], [], []
    for folder, flags in (vectors, ("--tau", 0.95)), (texts, ("--text", "text", "--metric", "jaccard")):
        local, remote, steps, executor_bytes = [], [], [], 0
        for _ in range(runs):
            local.append(deduplicate(folder, FOLDER / "here", *flags, "--threads", 2))
            with cluster() as (url, executors):
                remote.append(deduplicate(folder, FOLDER / "there", *flags, "--cluster", url))
                executor_bytes = max(executor_bytes, *(executor.peak_bytes() for executor in executors))
                steps.append(core_seconds(executors))
            assert not re.search("(runs|written) here", remote[-1].stderr), remote[-1].stderr
            assert_same_shards(FOLDER / "here", FOLDER / "there")
        name = f"`{folder.name}`"
        rows = json.loads(remote[0].stdout)["rows"]
        alone, shared = (statistics.median(run.seconds for run in own) for own in (local, remote))
        peaks = [*(max(run.peak_bytes for run in own) for own in (local, remote)), executor_bytes]
        times = (f"{alone:.1f}", f"{shared:.1f}", f"{shared / alone:.2f}x")
        totals.append((name, f"{rows:,}", *times, *(f"{peak / 1e6:,.0f}" for peak in peaks)))
        per_row = {step: statistics.median(run[step] for run in steps) / rows for step in STEPS}
        costs.append((name, *(f"{seconds * 1e6:.2f}" for seconds in per_row.values())))
        hours.append((name, *(f"{billion_row_hours(per_row, rows, growth, count):.2f}" for count in MACHINES)))
    header = ("One process, s", "Cluster, s", "Ratio", "One process, MB", "Client, MB", "Executor, MB")
    print(markdown(("Shards", "Rows", *header), totals))
    print(markdown(("Core-microseconds a row", *(f"*{step}*" for step in STEPS)), costs))
    print(f"Worked out for a billion rows, on machines of {CORES} cores, with g = {growth}:\n")
    print(markdown(("Hours", *(f"{count} machine(s)" for count in MACHINES)), hours))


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
    parser.add_argument("--runs", type=int, default=ROUNDS, help="how many runs of `dedup` each median is of")
    parser.add_argument(
        "--growth", type=float, default=1.0, help="how many times as much a row costs in a table of ten times the rows"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"dedup", "search"}:
        parser.error(f"there is no part {unknown.pop()}")
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    parts = {
        "dedup": lambda: dedup(
            arguments.vectors or code_in_shards(), arguments.texts or sources(), arguments.runs, arguments.growth
        ),
        "search": search,
    }
    for name in arguments.parts:
        parts[name]()
    shutil.rmtree(FOLDER)


if __name__ == "__main__":
    main()
