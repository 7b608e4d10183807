"""Jobs over more data than the memory limit holds. At full size it needs about 55 GB of disk.

Arguments choose among the parts, which all run by default. `--scale 0.01` runs on a hundredth of the rows, with synthetic
tables in place of `code` and `sources`.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from harness import ROUNDS, SCRATCH, SIEVE, SIEVE_ENV, markdown, middle, serial_seconds, timed, vector_table
from synthetic import planted_pairs, write_parquet, write_texts

FOLDER = SCRATCH / "memory"
SPILLED = FOLDER / "scratch"
OUTPUT = FOLDER / "clean.parquet"
GIB = 2**30
LEAST_LIMIT = 8 << 20
HEADER = ("Limit, GiB", "Seconds", "Peak resident, GiB", "Of that, not in files", "Scratch, GiB")


@dataclass
class Usage:
    limit: int | None
    seconds: float = 0.0
    resident: int = 0
    anonymous: int = 0
    scratch: int = 0

    def cells(self) -> tuple[str, ...]:
        sizes = (f"{size / GIB:.2f}" for size in (self.resident, self.anonymous, self.scratch))
        return ("None" if self.limit is None else f"{self.limit / GIB:.2f}", f"{self.seconds:.1f}", *sizes)


def scratch_bytes(process: Path) -> int:
    """The scratch files have no names, so they are found among those that the process has open or mapped."""
    total = 0
    for descriptor in (process / "fd").iterdir():
        with suppress(OSError):
            total += descriptor.stat().st_size if descriptor.readlink().is_relative_to(SPILLED) else 0
    for line in (process / "maps").read_text().splitlines():
        if str(SPILLED) in line:
            start, end = line.split()[0].split("-")
            total += int(end, 16) - int(start, 16)
    return total


def measure(limit: int | None, *arguments: object) -> Usage:
    usage = Usage(limit)
    command = [str(SIEVE), *map(str, arguments), *(["--memory-limit", str(limit)] if limit else [])]
    # Or the system would still be writing the input out during the run.
    os.sync()
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=SIEVE_ENV | {"TMPDIR": str(SPILLED)}) as child:
        process = Path(f"/proc/{child.pid}")
        while child.poll() is None:
            with suppress(OSError, KeyError):
                status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
                usage.resident = 1024 * int(status["VmHWM"].split()[0])
                usage.anonymous = max(usage.anonymous, 1024 * int(status["RssAnon"].split()[0]))
                usage.scratch = max(usage.scratch, scratch_bytes(process))
            time.sleep(0.02)
    usage.seconds = time.perf_counter() - start
    assert child.returncode == 0, f"{command} failed"
    print(*arguments, *usage.cells(), file=sys.stderr, flush=True)
    return usage


def show(header: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> None:
    print(markdown(header, rows), flush=True)


def scaled_limit(gib: float, scale: float) -> int:
    return max(int(gib * GIB * scale), LEAST_LIMIT)


def code(scale: float) -> Path:
    if scale < 1:
        return write_parquet(FOLDER / "code.parquet", int(1_000_000 * scale))
    from workloads import parquet_file

    return parquet_file("code")


def seconds_to_stop(path: Path, after: float) -> float:
    """From Ctrl-C to the end of the process, which first waits for its tasks. It is 0 if that had ended."""
    command = [str(SIEVE), "dedup", str(path), "--tau", "0.95", "--window", "exact"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        time.sleep(after)
        process.send_signal(signal.SIGINT)
        status, seconds = timed(process.wait)
    return seconds if status == 130 else 0


def same_rows(scale: float) -> None:
    """A limit changes no row, and Ctrl-C is heard at once."""
    path, tight = code(scale), FOLDER / "tight.parquet"
    runs = [measure(None, "dedup", path, "--tau", 0.95, "-o", OUTPUT)]
    runs.append(measure(scaled_limit(0.5, scale), "dedup", path, "--tau", 0.95, "-o", tight))
    assert pq.read_table(OUTPUT).equals(pq.read_table(tight)), "the limit changed the output"
    show(("`sieve dedup` of", *HEADER), [("`code`", *usage.cells()) for usage in runs])
    slowest = max(seconds_to_stop(path, after) for after in (0.5, 1, 2, 4, 8))
    print(f"The slowest of five interrupts took {slowest:.2f} s\n", flush=True)


def tenfold(scale: float) -> None:
    """Ten times the rows, with both sizes beyond the limit."""
    kinds: list[tuple[str, Callable[[Path, int], Path], tuple[object, ...]]] = [
        ("vectors of 256", write_parquet, ("--tau", 0.95)),
        ("texts of 200 words", write_texts, ("--metric", "jaccard", "--text", "text")),
    ]
    rows = []
    for name, write, flags in kinds:
        seconds = []
        for count in (int(1_500_000 * scale), int(15_000_000 * scale)):
            path = write(FOLDER / "table.parquet", count)
            usage = measure(scaled_limit(1, scale), "dedup", path, *flags, "-o", OUTPUT)
            OUTPUT.unlink()
            assert usage.scratch, "the table fitted in memory"
            seconds.append(usage.seconds)
            rows.append((f"{count:,} {name}", *usage.cells(), f"{seconds[-1] / seconds[0]:.1f}x"))
    show(("`sieve dedup` of", *HEADER, "Time over the smaller (target 12x)"), rows)


def deep(scale: float) -> None:
    """The shape of the paper's DEEP-100M."""
    count, folder, dropped = int(100_000_000 * scale), FOLDER / "deep", FOLDER / "dropped.parquet"
    folder.mkdir()
    pairs = []
    for at, (ids, vectors, planted) in enumerate(planted_pairs(count, 96, 0.95)):
        table = vector_table(vectors).set_column(0, "id", pa.array(ids))
        pq.write_table(table, folder / f"{at:04}.parquet", use_dictionary=False, compression="none")
        pairs.append(planted)
    usage = measure(scaled_limit(16, scale), "dedup", folder, "--tau", 0.95, "--duplicates", dropped)
    ids = pq.read_table(dropped, columns=["id"])["id"].to_numpy()
    found = np.isin(np.concatenate(pairs), ids).any(axis=1).mean()
    show(
        ("`sieve dedup` of", *HEADER, "Planted pairs found"),
        [(f"{count:,} x 96 float16", *usage.cells(), f"{found:.2%}")],
    )


def wide(scale: float) -> None:
    """Columns that decide nothing should take neither memory nor scratch space."""
    rows, draw = int(200_000 * scale), np.random.default_rng(0)
    table = pq.read_table(code(scale), columns=["id", "embedding"]).slice(0, rows)
    pq.write_table(table, FOLDER / "narrow.parquet")
    schema = table.schema.append(pa.field("bytes", pa.binary()))
    with pq.ParquetWriter(FOLDER / "wide.parquet", schema) as writer:
        for start in range(0, rows, 5000):
            part = table.slice(start, 5000)
            writer.write_table(part.append_column("bytes", pa.array([draw.bytes(20_000) for _ in range(len(part))])))
    results = []
    for name, label in [("narrow", f"{rows:,} rows of `code`"), ("wide", "With 20 KB more in each (target 1.3 GB)")]:
        usage = measure(GIB, "dedup", FOLDER / f"{name}.parquet", "--tau", 0.95, "-o", OUTPUT, "--force")
        results.append((label, *usage.cells()))
    show(("`sieve dedup` of", *HEADER), results)


def sources(scale: float) -> Path:
    if scale >= 1:
        import documents

        return documents.sources()
    texts = pq.read_table(write_texts(FOLDER / "texts.parquet", int(1_000_000 * scale))).to_pylist()
    folder = FOLDER / "sources"
    folder.mkdir()
    for shard in range(32):
        (folder / f"{shard:02}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in texts[shard::32]))
    return folder


def serial(scale: float) -> None:
    """The time during which only one thread can run, over the time that one thread takes."""
    table, shards = pq.read_table(code(scale)), FOLDER / "code"
    shards.mkdir()
    step = -(-len(table) // 32)
    for shard in range(32):
        pq.write_table(table.slice(shard * step, step), shards / f"{shard:02}.parquet")
    del table
    jobs: dict[str, tuple[object, ...]] = {
        "`code`": (shards, "--tau", 0.95),
        "`sources`": (sources(scale), "--metric", "jaccard", "--text", "text"),
    }
    results = []
    for at, (name, job) in enumerate(jobs.items()):
        command = ("dedup", *job, "-o", f"{FOLDER}/clean{at}/", "--force")
        one = middle(measure(None, *command, "--threads", 1) for _ in range(ROUNDS)).seconds
        alone = middle(serial_seconds(*command) for _ in range(ROUNDS))
        results.append((f"{name} in 32 shards", f"{one:.2f}", f"{alone:.2f}", f"{alone / one:.1%}"))
    show(("With shards written", "One thread, s", "With one thread running, s", "Serial share (target 2%)"), results)


def lance(scale: float) -> None:
    """Writing, indexing and searching a Lance table."""
    rows = int(10_000_000 * scale)
    path, corpus = write_parquet(FOLDER / "table.parquet", rows), FOLDER / "corpus.lance"
    queries = f"(SELECT * FROM '{path}' WHERE id < {rows // 100})"
    statements = {
        f"COPY of {rows:,} x 256 to Lance": f"COPY (SELECT * FROM '{path}') TO '{corpus}'",
        "CREATE INDEX": f"CREATE INDEX ON '{corpus}' USING ivf_rq (embedding)",
        f"{rows // 100:,} queries, cold": f"SELECT count(match_id) FROM vector_search('{corpus}', {queries}, 0.95)",
    }
    limit = max(scaled_limit(4, scale), 256 << 20)
    show(("Statement", *HEADER), [(name, *measure(limit, "-q", "-c", sql).cells()) for name, sql in statements.items()])


PARTS = {"dedup": same_rows, "tenfold": tenfold, "deep": deep, "wide": wide, "serial": serial, "lance": lance}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    for name in arguments.parts or PARTS:
        shutil.rmtree(FOLDER, ignore_errors=True)
        SPILLED.mkdir(parents=True)
        PARTS[name](arguments.scale)
    shutil.rmtree(FOLDER)


if __name__ == "__main__":
    main()
