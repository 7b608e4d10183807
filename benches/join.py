"""A plain SQL self-join on `packages` against NumPy, DuckDB and DataFusion's nested loop."""

import duckdb
import numpy as np

from harness import Script, markdown, read_pairs, read_vectors, timed, unit
from truth import candidates, cosines
from workloads import parquet_file

TAU = 0.9
FEW = 3000


def join(score: str, rows: int) -> str:
    table = f"(SELECT id, embedding FROM '{parquet_file('packages')}' WHERE id < {rows})"
    return f"SELECT a.id AS a, b.id AS b FROM {table} a JOIN {table} b ON {score} >= {TAU} AND a.id < b.id"


def main() -> None:
    vectors = read_vectors(parquet_file("packages"))
    script, ours = Script(), "cosine_similarity(a.embedding, b.embedding)"
    whole, path = script.collect(join(ours, len(vectors))), script.save()
    few = script.collect(join(ours, FEW))
    script.add("SET sieve.rewrite_joins = false")
    nested = script.collect(join("1 - cosine_distance(a.embedding, b.embedding)", FEW))
    script.run()

    units = unit(vectors)
    (left, right), numpy_seconds = timed(lambda: candidates(units, units, TAU, upper_triangle=True))
    true = (left < right) & (cosines(vectors, vectors, (left, right)) >= TAU)
    found = read_pairs(path)
    keys = [np.sort(a * len(vectors) + b) for a, b in (found, (left[true], right[true]))]
    assert np.array_equal(keys[0], keys[1]), "the join's pairs are not those of brute force"

    duck = join("array_cosine_similarity(a.embedding, b.embedding)", FEW)
    duck = duck.replace("id, embedding", f"id, embedding::FLOAT[{vectors.shape[1]}] AS embedding")
    results = [
        (len(vectors), "sieve", whole.seconds),
        (len(vectors), "NumPy, blocked, upper triangle", numpy_seconds),
        (FEW, "sieve", few.seconds),
        (FEW, "DuckDB", timed(lambda: duckdb.sql(duck).fetchnumpy())[1]),
        (FEW, "DataFusion without the rewrite", nested.seconds),
    ]
    print(f"{true.sum():,} pairs, the same as brute force\n")
    print(markdown(("Rows", "Method", "Seconds"), [(f"{n:,}", name, f"{seconds:.2f}") for n, name, seconds in results]))


if __name__ == "__main__":
    main()
