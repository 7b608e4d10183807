"""`sieve dedup` and CREATE INDEX against Lance and SemHash, the Python call, and the cost of dense clusters.

Arguments choose among the parts: lance, cores, self, recall, python, semhash and dense.
"""

import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import lance
import numpy as np
import pyarrow.parquet as pq
from lance.vector import find_duplicate_pairs
from semhash import SemHash

from harness import (
    MANY_THREADS,
    serial_seconds,
    KERNELS,
    SCRATCH,
    SIEVE_ENV,
    Process,
    Script,
    Statement,
    markdown,
    read_pairs,
    read_vectors,
    sieve,
    timed,
    vector_table,
)
from splits import Split, lance_partitions, real_split, stock_index
from synthetic import write_parquet
from workloads import parquet_file

TAU = 0.95
FEW = 200_000
ROUNDS = 3
THRESHOLDS = {
    "code": (0.95, 0.9),
    "packages": (0.95, 0.9, 0.8),
    "mpnet": (0.9, 0.8),
    "fashion": (0.98, 0.95),
    "synthetic": (0.95,),
}
CLEAN = SCRATCH / "clean.parquet"


def dedup(path: Path, *options: object, tau: float = TAU, kernel: str = "auto") -> Process:
    CLEAN.unlink(missing_ok=True)
    return sieve("dedup", path, "--tau", tau, "-o", CLEAN, "--json", *options, kernel=kernel)


def copy(path: Path) -> Process:
    CLEAN.unlink(missing_ok=True)
    return sieve("-c", f"COPY (SELECT * FROM '{path}') TO '{CLEAN}'")


def best_seconds(*runs: Callable[[], Process]) -> list[float]:
    """In turns, so that a slow spell of the machine falls on all."""
    return [float(best) for best in np.min([[run().seconds for run in runs] for _ in range(ROUNDS)], axis=0)]


def dropped(rows: int) -> np.ndarray:
    return np.setdiff1d(np.arange(rows), pq.read_table(CLEAN, columns=["id"])["id"].to_numpy())


def against_lance(path: Path) -> None:
    table = pq.read_table(path, columns=["id", "embedding"])
    rows, corpus = len(table), SCRATCH / "whole.lance"
    dataset = lance.write_dataset(table, corpus, mode="overwrite")
    del table
    copying, *times = best_seconds(partial(copy, path), *(partial(dedup, path, kernel=kernel) for kernel in KERNELS))
    ours = dropped(rows)
    exact, truth = dedup(path, "--window", "exact"), dropped(rows)
    index = stock_index(dataset)
    _, pairs = timed(lambda: sum(len(batch) for batch in find_duplicate_pairs(dataset, "embedding", 1 - TAU)))
    share = f"{len(np.intersect1d(ours, truth)) / len(truth):.2%}"
    results = [
        *(
            (f"`sieve dedup`, kernel {k}", f"{s:.1f}", f"{len(ours):,}", share)
            for k, s in zip(KERNELS, times, strict=True)
        ),
        ("`COPY` of the file to Parquet", f"{copying:.1f}", "", ""),
        ("`sieve dedup --window exact`", f"{exact.seconds:.1f}", f"{len(truth):,}", ""),
        ("pylance: index, then `find_duplicate_pairs`", f"{index + pairs:.1f}", "", ""),
        ("pylance: the index alone", f"{index:.1f}", "", ""),
    ]
    for options in (f"bits = 7, partitions = {lance_partitions(rows)}", "bits = 7"):
        sieve("-c", f"DROP INDEX embedding_idx ON '{corpus}'")
        build = sieve("-c", f"CREATE INDEX ON '{corpus}' USING ivf_rq (embedding) WITH ({options})")
        results.append((f"`CREATE INDEX ... WITH ({options})`", f"{build.seconds:.1f}", "", ""))
    print(markdown(("All of `code`", "Seconds", "Rows dropped", "Of those that exact drops"), results), flush=True)
    shutil.rmtree(corpus)


def warm_search(split: Split, threads: int) -> float:
    script = split.script()
    select = f"SELECT query_id, match_id, similarity FROM vector_search(corpus, queries.embedding, {TAU})"
    runs = [script.collect(select) for _ in range(1 + ROUNDS)]
    script.run("--threads", threads)
    return min(run.seconds for run in runs)


def cores(path: Path) -> None:
    """What a second core gives, and the serial share that Amdahl's law takes from that."""
    results = []
    for name, output in (("nothing", ()), ("Parquet", ("-o", CLEAN, "--force"))):
        command = ("dedup", path, "--tau", TAU, *output)
        one, two = best_seconds(*(partial(sieve, *command, "--threads", n) for n in (1, 2)))
        alone = min(serial_seconds(*command) for _ in range(ROUNDS))
        results.append((f"`sieve dedup`, writing {name}", one, two, f"{alone:.2f} s, {alone / one:.1%}"))
    split = real_split("code")[0].with_default_index()
    one, two = np.min([[warm_search(split, n) for n in (1, 2)] for _ in range(ROUNDS)], axis=0)
    results.append(("A warm search", one, two, ""))
    header = ("On `code`", "One thread, s", "Two, s", "Serial share", f"With one of {MANY_THREADS} threads running")
    rows = [(name, f"{one:.2f}", f"{two:.2f}", f"{2 * two / one - 1:.1%}", alone) for name, one, two, alone in results]
    print(markdown(header, rows), flush=True)


def self_search(path: Path) -> None:
    script, runs = Script(), list[tuple[str, list[Statement], Path]]()
    for window in ("'exact'", "'auto'", "8"):
        select = f"SELECT query_id, match_id FROM vector_search('{path}', embedding, {TAU}, 10, {window})"
        runs.append((window, [script.collect(select) for _ in range(ROUNDS if runs else 1)], script.save()))
    script.run()
    found = [(left << 32) + right for left, right in (read_pairs(saved) for _, _, saved in runs)]
    results = [
        (window, f"{min(run.seconds for run in timings):.1f}", f"{np.isin(found[0], pairs).mean():.4f}")
        for (window, timings, _), pairs in zip(runs, found, strict=True)
    ]
    print(markdown(("A self-search of `code` in Parquet, with the window", "Seconds", "Recall"), results), flush=True)


def recall() -> None:
    results = []
    for name, taus in THRESHOLDS.items():
        path = write_parquet(SCRATCH / "synthetic.parquet", 500_000) if name == "synthetic" else parquet_file(name)
        rows = pq.read_metadata(path).num_rows
        for tau in taus:
            default, ours = dedup(path, tau=tau), dropped(rows)
            exact, truth = dedup(path, "--window", "exact", tau=tau), dropped(rows)
            shares = (f"{count / len(truth):.2%}" for count in (len(ours), len(np.intersect1d(ours, truth))))
            results.append(
                (f"`{name}`", tau, f"{default.seconds:.2f}", f"{exact.seconds:.2f}", f"{len(truth):,}", *shares)
            )
    header = ("Workload", "tau", "Default, s", "Exact, s", "Exact drops", "Default's count", "The same rows")
    print(markdown(header, results), flush=True)


class NoEncoder:
    def encode(self, inputs: object, **_: object) -> np.ndarray:
        raise AssertionError("the embeddings are given")


def against_semhash(path: Path) -> None:
    vectors, texts = read_vectors(path), pq.read_table(path, columns=["text"])["text"].to_pylist()
    ours = dedup(path)
    theirs, seconds = timed(lambda: SemHash.from_embeddings(vectors, texts, model=NoEncoder()).self_deduplicate(TAU))
    results = [
        ("`sieve dedup`", f"{ours.seconds:.1f}", f"{json.loads(ours.stdout)['dropped']:,}"),
        ("SemHash from embeddings", f"{seconds:.1f}", f"{len(texts) - len(theirs.selected):,}"),
    ]
    print(markdown((f"First {FEW:,} rows", "Seconds", "Rows dropped"), results), flush=True)


def from_python(path: Path) -> None:
    """`sieve.dedup` of a matrix, in a new interpreter, against the command on the same rows in Parquet."""
    matrix, rows = SCRATCH / "matrix.npy", SCRATCH / "matrix.parquet"
    np.save(matrix, vectors := read_vectors(path))
    pq.write_table(vector_table(vectors).drop_columns("id"), rows, row_group_size=65_536, use_dictionary=False)
    del vectors
    command = sieve("dedup", rows, "--tau", TAU, "--json")
    script = [sys.executable, str(Path(__file__).with_name("python_call.py")), str(matrix), str(TAU)]
    call = json.loads(subprocess.run(script, stdout=subprocess.PIPE, check=True, env=SIEVE_ENV).stdout)
    assert call["kept"] == json.loads(command.stdout)["kept"]
    results = [
        ("`sieve dedup` of the vectors in Parquet, writing nothing", f"{command.seconds:.1f} s"),
        ("`sieve.dedup(matrix).kept`", f"{call['seconds']:.1f} s"),
        ("Its peak memory on top of the matrix, as a share of that", f"{call['extra_memory']:.2f}"),
        ("1,000 rows: the first call, and the median of 20 more", "{:.0f} ms, {:.0f} ms".format(*call["small_ms"])),
        ("`import datafusion_sieve`, with pyarrow and NumPy", f"{call['import_seconds']:.2f} s"),
    ]
    print(markdown(("From Python, on `code`", ""), results), flush=True)
    matrix.unlink()
    rows.unlink()


def dense_clusters(path: Path) -> None:
    ordinary, results = read_vectors(path), []
    noise = np.random.default_rng(0).standard_normal(ordinary.shape, np.float32) * ordinary[0].std()
    for name, vectors in (
        ("ordinary", ordinary),
        ("identical", ordinary[0] + 0 * noise),
        ("all match, all differ", ordinary[0] + 0.05 * noise),
    ):
        pq.write_table(vector_table(vectors), SCRATCH / "dense.parquet", use_dictionary=False)
        runs = [dedup(SCRATCH / "dense.parquet", "--rule", rule) for rule in ("greedy", "earlier", "components")]
        results.append([name, *(f"{run.seconds:.1f} s, {run.peak_bytes >> 20} MiB" for run in runs)])
    print(markdown((f"{FEW:,} rows", "greedy", "earlier", "components"), results))


if __name__ == "__main__":
    head = SCRATCH / "head.parquet"
    pq.write_table(pq.read_table(parquet_file("code")).slice(0, FEW), head, row_group_size=65_536, use_dictionary=False)
    parts = {
        "lance": lambda: against_lance(parquet_file("code")),
        "cores": lambda: cores(parquet_file("code")),
        "self": lambda: self_search(parquet_file("code")),
        "recall": recall,
        "python": lambda: from_python(parquet_file("code")),
        "semhash": lambda: against_semhash(head),
        "dense": lambda: dense_clusters(head),
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
