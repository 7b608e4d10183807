"""Statements over more vectors than the memory limit holds. Needs about 50 GB of disk.

With the argument `dedup`, it stops before the statements on Lance.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pyarrow.parquet as pq

from harness import SCRATCH, SIEVE, Process, markdown, sieve, timed
from synthetic import write_parquet
from workloads import parquet_file

FOLDER = SCRATCH / "memory"


def seconds_to_stop(path: Path, after: float) -> float:
    """From Ctrl-C to the end of the process, which first waits for its tasks."""
    with subprocess.Popen([SIEVE, "dedup", path, "--tau", "0.95", "--window", "exact"]) as process:
        time.sleep(after)
        process.send_signal(signal.SIGINT)
        code, seconds = timed(process.wait)
    assert code == 130, "it was not running"
    return seconds


def main() -> None:
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    results = []

    def report(name: str, limit: str, process: Process) -> None:
        results.append((name, limit, f"{process.seconds:.1f}", f"{process.peak_bytes / 2**30:.2f}"))
        print(*results[-1], file=sys.stderr, flush=True)

    code, outputs = parquet_file("code"), [FOLDER / "free.parquet", FOLDER / "tight.parquet"]
    report("dedup of `code`", "none", sieve("dedup", code, "--tau", 0.95, "-o", outputs[0]))
    report("dedup of `code`", "512M", sieve("dedup", code, "--tau", 0.95, "-o", outputs[1], "-m", "512M"))
    assert pq.read_table(outputs[0]).equals(pq.read_table(outputs[1])), "the limit changed the output"
    slowest = max(seconds_to_stop(code, after) for after in (0.5, 1, 2, 4, 8))
    print(f"The slowest of five interrupts took {slowest:.2f} s\n", flush=True)
    for rows in (500_000, 5_000_000, 1_000_000, 10_000_000):
        for earlier in FOLDER.iterdir():
            earlier.unlink()
        path = write_parquet(FOLDER / f"{rows}.parquet", rows)
        # Or the system would still be writing it out during the run.
        os.sync()
        report(
            f"dedup of {rows:,} x 256",
            "4G",
            sieve("dedup", path, "--tau", 0.95, "-o", outputs[0], "--force", "-m", "4G"),
        )
    outputs[0].unlink()
    corpus, queries = FOLDER / "corpus.lance", f"(SELECT * FROM '{path}' WHERE id < 100000)"
    statements = {
        "COPY of those to Lance": f"COPY (SELECT * FROM '{path}') TO '{corpus}'",
        "CREATE INDEX": f"CREATE INDEX ON '{corpus}' USING ivf_rq (embedding)",
        "100,000 queries, cold": f"SELECT count(match_id) FROM vector_search('{corpus}', {queries}, 0.95)",
    }
    for name, sql in {}.items() if sys.argv[1:] == ["dedup"] else statements.items():
        report(name, "4G", sieve("-m", "4G", "-c", sql))
    print(markdown(("Statement", "Limit", "Seconds", "Peak RSS, GiB"), results))
    shutil.rmtree(FOLDER)


if __name__ == "__main__":
    main()
