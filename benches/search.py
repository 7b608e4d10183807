"""vector_search against Lance and Faiss: held-out queries, k = 10, warm indexes.

python benches/search.py [code] [packages] [fashion]
"""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

import faiss
import lance
import numpy as np

from harness import SCRATCH, THREADS, markdown, read_pairs, timed, unit
from splits import REAL, Split, lance_partitions, real_split
from truth import TIE, Pairs, best_scores, candidates, cosines, recall

K = 10
Result = tuple[str, Pairs, float]


def brute_force(split: Split, queries: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Each query's best scores. Kept between runs, since it takes minutes."""
    path = SCRATCH / f"{split.name}-truth.npy"
    if not path.exists():
        pairs = candidates(queries, base, split.tau)
        scores = cosines(queries, base, pairs)
        np.save(path, best_scores(len(queries), pairs[0][scores >= split.tau], scores[scores >= split.tau], K))
    return np.load(path)


def ours(split: Split) -> Iterator[Result]:
    script, runs = split.script(), []
    for window, repeats in (("8", 3), ("'exact'", 1)):
        select = (
            f"SELECT query_id, match_id, similarity FROM vector_search(corpus, QUERIES, {split.tau}, {K}, {window})"
        )
        script.collect(select.replace("QUERIES", "(SELECT * FROM queries LIMIT 5000)"))
        statements = [script.collect(select.replace("QUERIES", "queries.embedding")) for _ in range(repeats)]
        runs.append((f"sieve, window {window}", script.save(), statements))
    script.run()
    for name, path, statements in runs:
        yield name, read_pairs(path), median(statement.seconds for statement in statements)


def lance_batch(split: Split, queries: np.ndarray) -> Iterator[Result]:
    dataset = lance.dataset(split.corpus)

    def search(nprobe: int, ids: np.ndarray) -> np.ndarray:
        # A quantised cosine index measures 2 - 2 cos.
        nearest = dict(
            column="embedding", q=queries[ids], k=K, nprobes=nprobe, distance_range=(None, 2 - 2 * split.tau)
        )
        found = dataset.to_table(columns=[], with_row_id=True, nearest=nearest)
        return np.stack([ids[found["query_index"].to_numpy()], found["_rowid"].to_numpy().astype(np.int64)])

    def search_all(nprobe: int) -> np.ndarray:
        # One call scores on one thread.
        with ThreadPoolExecutor(THREADS) as pool:
            return np.hstack(list(pool.map(partial(search, nprobe), np.array_split(np.arange(len(queries)), THREADS))))

    assert len(dataset.get_fragments()) == 1, "row ids are taken for positions"
    search(lance_partitions(dataset.count_rows()), np.arange(200))
    for nprobe in (90, 8):
        pairs, seconds = timed(partial(search_all, nprobe))
        yield f"Lance IVF_RQ7, nprobe {nprobe}", (pairs[0], pairs[1]), seconds


def faiss_fast_scan(tau: float, queries: np.ndarray, base: np.ndarray) -> Iterator[Result]:
    queries, base = unit(queries), unit(base)
    same = lance_partitions(len(base))
    for lists, refine in ((same, 4), (max(same * 4, min(1024, len(base) // 512)), 16)):
        index = faiss.index_factory(base.shape[1], f"IVF{lists},PQ{base.shape[1] // 2}x4fs,RFlat")
        index.train(base)
        index.add(base)
        index.k_factor = refine
        faiss.extract_index_ivf(index).nprobe = 8
        index.search(queries[:1000], K)
        (distances, rows), seconds = timed(partial(index.search, queries, K))
        near = (distances <= 2 - 2 * tau) & (rows >= 0)
        yield f"Faiss fast scan, {lists} lists, nprobe 8, refine {refine}x", (np.nonzero(near)[0], rows[near]), seconds


def run(name: str) -> None:
    split, queries, base = real_split(name)
    truth = brute_force(split, queries, base)
    results = [*ours(split), *lance_batch(split, queries), *faiss_fast_scan(split.tau, queries, base)]
    rows = []
    for method, pairs, seconds in results:
        scores = cosines(queries, base, pairs)
        if "exact" in method:
            found = best_scores(len(queries), pairs[0], scores, K)
            assert np.allclose(found, truth, rtol=0, atol=TIE, equal_nan=True), "'exact' is not brute force"
        speed, ratio = f"{len(queries) / seconds:,.0f}", f"{seconds / results[0][2]:.1f}x"
        rows.append((method, speed, ratio, f"{recall(truth, pairs[0], scores):.4f}", (scores < split.tau - TIE).sum()))
    print(f"`{name}`: {len(base):,} x {base.shape[1]}, {len(queries):,} queries, tau {split.tau}\n")
    print(markdown(("Method", "Queries/s", "Time over ours", "Recall", "Pairs below tau"), rows), flush=True)


if __name__ == "__main__":
    for workload in sys.argv[1:] or REAL:
        run(workload)
