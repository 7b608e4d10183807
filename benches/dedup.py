"""`sieve dedup` and CREATE INDEX against Lance and SemHash, the Python call, and the cost of dense clusters.

Arguments choose among the parts: lance, low, cores, self, recall, python, semhash and dense.
"""

import json
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import lance
import numpy as np
import pyarrow.parquet as pq
from lance.vector import find_duplicate_pairs
from semhash import SemHash

from harness import (
    KERNELS,
    MANY_THREADS,
    ROUNDS,
    SCRATCH,
    SIEVE_ENV,
    Process,
    Script,
    Statement,
    in_turns,
    markdown,
    middle,
    read_pairs,
    read_vectors,
    serial_seconds,
    sieve,
    timed,
    vector_table,
)
from splits import Split, lance_partitions, real_split, stock_index
from synthetic import write_parquet
from workloads import parquet_file

TAU = 0.95
FEW = 200_000
LOW = (TAU, 0.9, 0.85)
THRESHOLDS = {
    "code": LOW,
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


def dropped(rows: int) -> np.ndarray:
    return np.setdiff1d(np.arange(rows), pq.read_table(CLEAN, columns=["id"])["id"].to_numpy())


def against_lance(path: Path) -> None:
    """Deduplication against pylance's index and pairs, and CREATE INDEX against that index."""
    table = pq.read_table(path, columns=["id", "embedding"])
    rows, corpus = len(table), SCRATCH / "whole.lance"
    lance.write_dataset(table, corpus, mode="overwrite")
    del table

    def lance_pairs() -> int:
        return sum(len(batch) for batch in find_duplicate_pairs(lance.dataset(corpus), "embedding", 1 - TAU))

    def create_index(options: str) -> float:
        sieve("-c", f"DROP INDEX embedding_idx ON '{corpus}'")
        return sieve("-c", f"CREATE INDEX ON '{corpus}' USING ivf_rq (embedding) WITH ({options})").seconds

    def deduplicate(kernel: str) -> float:
        return dedup(path, kernel=kernel).seconds

    builds = f"bits = 7, partitions = {lance_partitions(rows)}", "bits = 7"
    indexing, pairing, *others = in_turns(
        lambda: stock_index(lance.dataset(corpus)),
        lambda: timed(lance_pairs)[1],
        lambda: copy(path).seconds,
        *(partial(create_index, options) for options in builds),
        *(partial(deduplicate, kernel) for kernel in KERNELS),
    )
    index, both = middle(indexing), middle(a + b for a, b in zip(indexing, pairing, strict=True))
    copying, *times = map(middle, others)
    results = [
        ("pylance: index, then `find_duplicate_pairs`", f"{both:.1f}", ""),
        *(
            (f"`sieve dedup`, kernel {kernel}", f"{seconds:.1f}", f"{both / seconds:.1f}x")
            for kernel, seconds in zip(KERNELS, times[len(builds) :], strict=True)
        ),
        ("`COPY` of the file to Parquet", f"{copying:.1f}", ""),
        ("pylance: the index alone", f"{index:.1f}", ""),
        *(
            (f"`CREATE INDEX ... WITH ({options})`", f"{seconds:.1f}", f"{index / seconds:.1f}x")
            for options, seconds in zip(builds, times[: len(builds)], strict=True)
        ),
    ]
    print(markdown(("All of `code`", "Seconds", "Over pylance"), results), flush=True)
    shutil.rmtree(corpus)


def low_thresholds(path: Path) -> None:
    """The time at each of the paper's lower thresholds, over the time at 0.95."""
    results = []
    for kernel in KERNELS:
        runs = [middle(own) for own in in_turns(*(partial(dedup, path, tau=tau, kernel=kernel) for tau in LOW))]
        for tau, run in zip(LOW, runs, strict=True):
            count = json.loads(run.stdout)["dropped"]
            results.append((kernel, tau, f"{run.seconds:.1f}", f"{run.seconds / runs[0].seconds:.1f}x", f"{count:,}"))
    print(
        markdown(("`sieve dedup` of `code`, kernel", "tau", "Seconds", f"Over {TAU}", "Rows dropped"), results),
        flush=True,
    )


def warm_search(split: Split, threads: int) -> float:
    script = split.script()
    select = f"SELECT query_id, match_id, similarity FROM vector_search(corpus, queries.embedding, {TAU})"
    script.collect(select)
    warm = script.collect(select)
    script.run("--threads", threads)
    return warm.seconds


def cores(path: Path) -> None:
    """What a second core gives, and the serial share that Amdahl's law takes from that."""
    results = []
    for name, output in (("nothing", ()), ("Parquet", ("-o", CLEAN, "--force"))):
        command = ("dedup", path, "--tau", TAU, *output)
        turns = in_turns(*(partial(sieve, *command, "--threads", n) for n in (1, 2)))
        one, two = (middle(runs).seconds for runs in turns)
        alone = middle(serial_seconds(*command) for _ in range(ROUNDS))
        results.append((f"`sieve dedup`, writing {name}", one, two, f"{alone:.2f} s, {alone / one:.1%}"))
    split = real_split("code")[0].with_default_index()
    one, two = map(middle, in_turns(*(partial(warm_search, split, n) for n in (1, 2))))
    results.append(("A warm search", one, two, ""))
    header = ("On `code`", "One thread, s", "Two, s", "Serial share", f"With one of {MANY_THREADS} threads running")
    rows = [(name, f"{one:.2f}", f"{two:.2f}", f"{2 * two / one - 1:.1%}", alone) for name, one, two, alone in results]
    print(markdown(header, rows), flush=True)


def self_search(path: Path) -> None:
    script, runs = Script(), list[tuple[str, list[Statement], Path]]()
    for window in ("'exact'", "'auto'", "8"):
        select = f"SELECT query_id, match_id FROM vector_search('{path}', embedding, {TAU}, 10, {window})"
        runs.append((window, [script.collect(select) for _ in range(ROUNDS)], script.save()))
    script.run()
    found = [(left << 32) + right for left, right in (read_pairs(saved) for _, _, saved in runs)]
    results = [
        (window, f"{middle(timings).seconds:.1f}", f"{np.isin(found[0], pairs).mean():.4f}")
        for (window, timings, _), pairs in zip(runs, found, strict=True)
    ]
    print(markdown(("A self-search of `code` in Parquet, with the window", "Seconds", "Recall"), results), flush=True)


def recall() -> None:
    results = []
    for name, taus in THRESHOLDS.items():
        path = write_parquet(SCRATCH / "synthetic.parquet", 500_000) if name == "synthetic" else parquet_file(name)
        rows = pq.read_metadata(path).num_rows
        for tau in taus:
            dedup(path, tau=tau)
            ours = dropped(rows)
            dedup(path, "--window", "exact", tau=tau)
            truth = dropped(rows)
            shares = (f"{count / len(truth):.2%}" for count in (len(ours), len(np.intersect1d(ours, truth))))
            results.append((f"`{name}`", tau, f"{len(truth):,}", *shares))
    header = ("Workload", "tau", "Exact drops", "Default's count", "The same rows")
    print(markdown(header, results), flush=True)


class NoEncoder:
    def encode(self, inputs: object, **_: object) -> np.ndarray:
        raise AssertionError("the embeddings are given")


def against_semhash(path: Path) -> None:
    vectors, texts = read_vectors(path), pq.read_table(path, columns=["text"])["text"].to_pylist()
    ours = middle(dedup(path) for _ in range(ROUNDS))

    def semhash() -> int:
        return len(SemHash.from_embeddings(vectors, texts, model=NoEncoder()).self_deduplicate(TAU).selected)

    kept, times = zip(*(timed(semhash) for _ in range(ROUNDS)), strict=True)
    results = [
        ("`sieve dedup`", f"{ours.seconds:.1f}", f"{json.loads(ours.stdout)['dropped']:,}"),
        ("SemHash from embeddings", f"{middle(times):.1f}", f"{len(texts) - kept[0]:,}"),
    ]
    print(markdown((f"First {FEW:,} rows", "Seconds", "Rows dropped"), results), flush=True)


def from_python(path: Path) -> None:
    """`sieve.dedup` of a matrix, in a new interpreter, against the command on the same rows in Parquet."""
    matrix, rows = SCRATCH / "matrix.npy", SCRATCH / "matrix.parquet"
    np.save(matrix, vectors := read_vectors(path))
    pq.write_table(vector_table(vectors).drop_columns("id"), rows, row_group_size=65_536, use_dictionary=False)
    del vectors
    command = middle(sieve("dedup", rows, "--tau", TAU, "--json") for _ in range(ROUNDS))
    script = [sys.executable, str(Path(__file__).with_name("python_call.py")), str(matrix), str(TAU)]
    calls = [json.loads(subprocess.check_output(script, env=SIEVE_ENV)) for _ in range(ROUNDS)]
    call = {**calls[0], "seconds": middle(own["seconds"] for own in calls)}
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
        rules = "greedy", "earlier", "components"
        runs = map(middle, in_turns(*(partial(dedup, SCRATCH / "dense.parquet", "--rule", rule) for rule in rules)))
        results.append([name, *(f"{run.seconds:.1f} s, {run.peak_bytes >> 20} MiB" for run in runs)])
    print(markdown((f"{FEW:,} rows", "greedy", "earlier", "components"), results))


def head() -> Path:
    path = SCRATCH / "head.parquet"
    pq.write_table(pq.read_table(parquet_file("code")).slice(0, FEW), path, row_group_size=65_536, use_dictionary=False)
    return path


if __name__ == "__main__":
    parts = {
        "lance": lambda: against_lance(parquet_file("code")),
        "low": lambda: low_thresholds(parquet_file("code")),
        "cores": lambda: cores(parquet_file("code")),
        "self": lambda: self_search(parquet_file("code")),
        "recall": recall,
        "python": lambda: from_python(parquet_file("code")),
        "semhash": lambda: against_semhash(head()),
        "dense": lambda: dense_clusters(head()),
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
