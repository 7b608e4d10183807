"""What the benchmarks share: their folders, timers, and a way to run SQL in one warm process."""

import os
import re
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

THREADS = len(os.sched_getaffinity(0))
# Lance reads these on first use. Its pool would leave two cores idle, and the paper assigns rows exactly.
os.environ.update(LANCE_CPU_THREADS=str(THREADS), LANCE_USE_HNSW_SPEEDUP_INDEXING="disabled")

HOME = Path(os.environ.get("SIEVE_CACHE", Path.home() / ".cache/datafusion-sieve"))
SCRATCH = HOME / "bench"
SIEVE = Path(os.environ.get("CARGO_TARGET_DIR", HOME / "target")) / "release/sieve"
# The binary runs as a user would run it, without the help that the peers get.
SIEVE_ENV = {key: value for key, value in os.environ.items() if not key.startswith("LANCE_")}
# On a processor with more than AVX2, that is measured too, since many have no more.
KERNELS = ("auto", "avx2") if "avx512_vnni" in Path("/proc/cpuinfo").read_text() else ("auto",)
MANY_THREADS = 32
# A time is the median of this many runs.
ROUNDS = 3
SCRATCH.mkdir(parents=True, exist_ok=True)

T = TypeVar("T")


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def in_turns(*works: Callable[[], T]) -> list[list[T]]:
    """The results of running each work ROUNDS times. They take turns, so that a slow spell falls on them all."""
    rounds = [[work() for work in works] for _ in range(ROUNDS)]
    return [list(results) for results in zip(*rounds, strict=True)]


def middle(runs: Iterable[T]) -> T:
    """The run of median time. Each has `seconds`, or is a number of them."""
    ordered = sorted(runs, key=lambda run: cast(float, getattr(run, "seconds", run)))
    return ordered[len(ordered) // 2]


def median_seconds(work: Callable[[], object]) -> float:
    return middle(timed(work)[1] for _ in range(ROUNDS))


def vector_array(vectors: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(pa.array(vectors.ravel()), vectors.shape[1])


def vector_table(vectors: np.ndarray, first_id: int = 0) -> pa.Table:
    return pa.table({"id": first_id + np.arange(len(vectors)), "embedding": vector_array(vectors)})


def read_vectors(path: Path) -> np.ndarray:
    column = pq.read_table(path, columns=["embedding"])["embedding"].combine_chunks()
    return column.values.to_numpy().reshape(len(column), -1)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


@dataclass
class Process:
    seconds: float
    peak_bytes: int
    stdout: str
    stderr: str


def sieve(*arguments: object, kernel: str = "auto") -> Process:
    """Runs the binary under GNU time, which sees its peak memory apart from this process's."""
    command = ["/usr/bin/time", "-f", "%M", str(SIEVE), *map(str, arguments)]
    env = {**SIEVE_ENV, "SIEVE_KERNEL": kernel}
    done, seconds = timed(lambda: subprocess.run(command, capture_output=True, text=True, env=env))
    if done.returncode:
        raise RuntimeError(done.stderr)
    return Process(seconds, int(done.stderr.split()[-1]) * 1024, done.stdout, done.stderr)


def serial_seconds(*arguments: object) -> float:
    """How long just one thread can run, when there are threads to spare. Waiting for the disk is left out."""
    alone, last = 0.0, time.perf_counter()
    command = [str(SIEVE), *map(str, arguments), "--threads", str(MANY_THREADS)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=SIEVE_ENV) as process:
        while process.poll() is None:
            states = []
            for thread in Path(f"/proc/{process.pid}/task").glob("*/stat"):
                with suppress(OSError):
                    states.append(thread.read_text().rpartition(") ")[2][:1])
            now = time.perf_counter()
            alone, last = alone + (now - last) * (states.count("R") == 1), now
            time.sleep(0.002)
    assert process.returncode == 0, "the run failed"
    return alone


@dataclass
class Statement:
    sql: str
    seconds: float = 0.0
    plan: str = ""

    def metric(self, name: str) -> float:
        """A figure of EXPLAIN ANALYZE, which rounds large ones. A time is in seconds."""
        found = re.search(rf"\b{name}=([\d.]+)( [KMB]|[mµn]s)?", self.plan)
        assert found, f"no {name} in {self.plan}"
        return (
            float(found[1]) * {None: 1, " K": 1e3, " M": 1e6, " B": 1e9, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}[found[2]]
        )


@dataclass
class Script:
    """Statements for one process. Each is timed whole, from planning to its last row."""

    statements: list[Statement] = field(default_factory=list)

    def add(self, sql: str) -> Statement:
        self.statements.append(Statement(sql))
        return self.statements[-1]

    def collect(self, select: str) -> Statement:
        return self.add(f"CREATE OR REPLACE TABLE found AS {select}")

    def save(self) -> Path:
        """Writes out what was collected last."""
        path = SCRATCH / f"found-{len(self.statements)}.parquet"
        self.add(f"COPY found TO '{path}'")
        return path

    def run(self, *options: object) -> Process:
        path = SCRATCH / "script.sql"
        path.write_text(";\n".join(statement.sql for statement in self.statements))
        process = sieve("--format", "json", "-f", path, *options)
        plans = (line for line in process.stdout.splitlines() if "Plan with Metrics" in line)
        times = re.findall(r"row\(s\) in ([\d.]+) s", process.stderr)
        for statement, seconds in zip(self.statements, times, strict=True):
            statement.seconds = float(seconds)
            if statement.sql.startswith("EXPLAIN ANALYZE"):
                statement.plan = next(plans)
        return process


def read_pairs(path: Path) -> tuple[np.ndarray, np.ndarray]:
    table = pq.read_table(path)
    return table.column(0).to_numpy(), table.column(1).to_numpy()
