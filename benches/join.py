"""Plain SQL self-joins on `packages`: by threshold and top-k, and under each metric, against their peers."""

import duckdb
import faiss
import numpy as np
import pyarrow.parquet as pq

from harness import (
    KERNELS,
    ROUNDS,
    SCRATCH,
    THREADS,
    Script,
    markdown,
    median_seconds,
    middle,
    read_pairs,
    read_vectors,
    timed,
    unit,
    vector_table,
)
from truth import candidates, cosines
from workloads import parquet_file

TAU = 0.9
FEW = 3000
K = 10
# How many rows the peers find the nearest of. Their time is in proportion to that.
FAISS_QUERIES = 20_000
DUCKDB_QUERIES = 200


def join(score: str, rows: int) -> str:
    table = f"(SELECT id, embedding FROM '{parquet_file('packages')}' WHERE id < {rows})"
    return f"SELECT a.id AS a, b.id AS b FROM {table} a JOIN {table} b ON {score} >= {TAU} AND a.id < b.id"


def cosine_threshold(vectors: np.ndarray) -> None:
    script, ours = Script(), "cosine_similarity(a.embedding, b.embedding)"
    wholes = {}
    for kernel in reversed(KERNELS):
        script.add(f"SET sieve.kernel = {kernel}")
        wholes[kernel] = [script.collect(join(ours, len(vectors))) for _ in range(ROUNDS)]
    path = script.save()
    few = [script.collect(join(ours, FEW)) for _ in range(ROUNDS)]
    script.add("SET sieve.rewrite_joins = false")
    nested = [script.collect(join(ours, FEW)) for _ in range(ROUNDS)]
    script.run()

    units = unit(vectors)
    products = [timed(lambda: candidates(units, units, TAU, upper_triangle=True)) for _ in range(ROUNDS)]
    (left, right), numpy_seconds = products[0][0], middle(seconds for _, seconds in products)
    true = (left < right) & (cosines(vectors, vectors, (left, right)) >= TAU)
    found = read_pairs(path)
    keys = [np.sort(a * len(vectors) + b) for a, b in (found, (left[true], right[true]))]
    assert np.array_equal(keys[0], keys[1]), "the join's pairs are not those of brute force"

    duck = join("array_cosine_similarity(a.embedding, b.embedding)", FEW)
    duck = duck.replace("id, embedding", f"id, embedding::FLOAT[{vectors.shape[1]}] AS embedding")
    results = [
        *((len(vectors), f"sieve, kernel {k}", middle(wholes[k]).seconds) for k in KERNELS),
        (len(vectors), "NumPy, blocked, upper triangle", numpy_seconds),
        (FEW, "sieve", middle(few).seconds),
        (FEW, "DuckDB", median_seconds(lambda: duckdb.sql(duck).fetchnumpy())),
        (FEW, "sieve without the rewrite", middle(nested).seconds),
    ]
    print(f"{true.sum():,} pairs, the same as brute force\n")
    print(markdown(("Rows", "Method", "Seconds"), [(f"{n:,}", name, f"{seconds:.2f}") for n, name, seconds in results]))


def top_k(vectors: np.ndarray) -> None:
    rows, dimension = vectors.shape
    table = f"(SELECT id, embedding::FLOAT[{dimension}] AS embedding FROM '{parquet_file('packages')}')"
    distance = "array_cosine_distance(a.embedding, b.embedding)"

    def lateral(queries: int) -> str:
        nearest = f"SELECT b.id, {distance} AS d FROM {table} b WHERE b.id <> a.id ORDER BY d LIMIT {K}"
        return f"SELECT a.id AS a, m.id AS b FROM {table} a, LATERAL ({nearest}) m WHERE a.id < {queries}"

    def window(queries: int) -> str:
        pairs = f"SELECT a.id AS a, b.id AS b FROM {table} a JOIN {table} b ON a.id <> b.id WHERE a.id < {queries}"
        return f"{pairs} QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY {distance}) <= {K}"

    script = Script()
    ours = [
        (shape.__name__, [script.collect(shape(rows)) for _ in range(ROUNDS)], script.save())
        for shape in (lateral, window)
    ]
    script.run()

    units, index, part = unit(vectors), faiss.IndexFlatIP(dimension), min(rows, FAISS_QUERIES)
    faiss.omp_set_num_threads(THREADS)
    index.add(units)
    # One more, since each row finds itself.
    searches = [timed(lambda: index.search(units[:part], K + 1)) for _ in range(ROUNDS)]
    (scores, _), faiss_seconds = searches[0][0], middle(seconds for _, seconds in searches)
    for name, _, path in ours:
        left, right = read_pairs(path)
        assert len(left) == rows * K, f"the {name} join has {len(left)} rows"
        left, right = left[left < part], right[left < part]
        found = cosines(vectors, vectors, (left, right))
        found = found[np.lexsort((-found, left))].reshape(part, K)
        assert np.allclose(found, scores[:, 1:], atol=1e-5), f"the {name} join's scores are not Faiss's"

    few = min(rows, DUCKDB_QUERIES)
    duck_seconds = median_seconds(lambda: duckdb.sql(window(few)).fetchnumpy())
    results = [(f"sieve, {name}", rows, middle(statements).seconds) for name, statements, _ in ours]
    results += [("Faiss, flat index", part, faiss_seconds), ("DuckDB, window", few, duck_seconds)]
    base = middle(ours[-1][1]).seconds
    lines = [(name, f"{n:,}", f"{s * rows / n:.1f}", f"{s * rows / n / base:.1f}") for name, n, s in results]
    print(f"The {K} nearest of each of {rows:,} rows, with the same scores as Faiss\n")
    print(markdown(("Method", "Rows timed", "Seconds for all rows", "Times sieve's window"), lines))


def metrics(vectors: np.ndarray) -> None:
    """On unit vectors the three thresholds are one. L2 is also run far from the origin."""
    reach, script, runs = (2 - 2 * TAU) ** 0.5, Script(), []
    for name, offset in (("units", 0), ("moved", 10)):
        pq.write_table(vector_table(unit(vectors) + np.float32(offset)), SCRATCH / f"join-{name}.parquet")
    for label, name, condition in (
        ("Cosine", "units", f"cosine_similarity(a.embedding, b.embedding) >= {TAU}"),
        ("L2", "units", f"array_distance(a.embedding, b.embedding) <= {reach}"),
        ("L2, with 10 added to each element", "moved", f"array_distance(a.embedding, b.embedding) <= {reach}"),
        ("Dot product", "units", f"inner_product(a.embedding, b.embedding) >= {TAU}"),
    ):
        table = f"'{SCRATCH}/join-{name}.parquet'"
        pairs = f"SELECT a.id AS a, b.id AS b FROM {table} a JOIN {table} b ON {condition} AND a.id < b.id"
        runs.append((label, [script.collect(pairs) for _ in range(ROUNDS)], script.save()))
    script.run()
    times = [middle(statements).seconds for _, statements, _ in runs]
    lines = [
        (label, f"{len(read_pairs(path)[0]):,}", f"{seconds:.2f}", f"{seconds / times[0]:.2f}")
        for (label, _, path), seconds in zip(runs, times, strict=True)
    ]
    print(markdown(("Metric", "Pairs", "Seconds", "Times the cosine's"), lines))


def main() -> None:
    vectors = read_vectors(parquet_file("packages"))
    for benchmark in (cosine_threshold, top_k, metrics):
        benchmark(vectors)


if __name__ == "__main__":
    main()
