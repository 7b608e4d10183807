"""Faiss and Lance as searchers with settings to tune."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import faiss
import lance
import numpy as np

from harness import SCRATCH, THREADS, unit
from truth import Pairs

K = 10
# A graph of more numbers than this takes over ten minutes to build.
MAX_GRAPH_NUMBERS = 300_000_000


@dataclass
class Peer:
    family: str
    setting: str
    # From queries and a threshold.
    search: Callable[[np.ndarray, float], Pairs]


def lance_peer(path: Path, family: str, nprobe: int, refine: int | None = None) -> Peer:
    dataset = lance.dataset(path)

    def search_part(queries: np.ndarray, tau: float, ids: np.ndarray) -> np.ndarray:
        # A quantised cosine index measures 2 - 2 cos, and refining measures 1 - cos.
        nearest = dict(column="embedding", q=queries[ids], k=K, nprobes=nprobe, refine_factor=refine)
        found = dataset.to_table(
            columns=[], with_row_id=True, nearest={**nearest, "distance_range": (None, 2 - 2 * tau)}
        )
        near = found["_distance"].to_numpy() <= (1 - tau if refine else np.inf)
        rows = found["_rowid"].to_numpy().astype(np.int64)
        return np.stack([ids[found["query_index"].to_numpy()], rows])[:, near]

    def search(queries: np.ndarray, tau: float) -> Pairs:
        # One call scores on one thread.
        with ThreadPoolExecutor(THREADS) as pool:
            parts = np.array_split(np.arange(len(queries)), THREADS)
            pairs = np.hstack(list(pool.map(partial(search_part, queries, tau), parts)))
        return pairs[0], pairs[1]

    assert len(dataset.get_fragments()) == 1, "row ids are taken for positions"
    dataset.prewarm_index("embedding_idx")
    return Peer(family, f"nprobe {nprobe}" + (f", refine {refine}x" if refine else ""), search)


def faiss_index(name: str, factory: str, base: np.ndarray) -> faiss.Index:
    """Kept between runs, since some take minutes."""
    path = SCRATCH / f"{name}-{factory}.faiss"
    if path.exists():
        return faiss.read_index(str(path))
    index, base = faiss.index_factory(base.shape[1], factory), unit(base)
    index.train(base[np.random.default_rng(0).permutation(len(base))[:200_000]])
    index.add(base)
    faiss.write_index(index, str(path))
    return index


def faiss_peer(index: faiss.Index, family: str, setting: str, parameters: str) -> Peer:
    def search(queries: np.ndarray, tau: float) -> Pairs:
        faiss.ParameterSpace().set_index_parameters(index, parameters)
        distances, rows = index.search(queries, K)
        near = (distances <= 2 - 2 * tau) & (rows >= 0)
        return np.nonzero(near)[0], rows[near]

    return Peer(family, setting, search)


def faiss_ladders(name: str, base: np.ndarray) -> Iterator[list[Peer]]:
    """Lists of settings, each slower and more thorough than the one before. They take unit queries."""
    rows, dimension = base.shape
    for lists in (1024, 4096) if rows > 500_000 else (256, 512, 1024):
        index = faiss_index(name, f"IVF{lists},PQ{dimension // 2}x4fs,RFlat", base)
        for refine in (1, 2, 4, 8, 16, 32):
            yield [
                faiss_peer(
                    index,
                    "Faiss fast scan",
                    f"{lists} lists, nprobe {nprobe}, refine {refine}x",
                    f"nprobe={nprobe},k_factor_rf={refine}",
                )
                for nprobe in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
            ]
    if base.size <= MAX_GRAPH_NUMBERS:
        index = faiss_index(name, "HNSW32", base)
        yield [
            faiss_peer(index, "Faiss HNSW", f"efSearch {ef}", f"efSearch={ef}")
            for ef in (10, 16, 24, 32, 48, 64, 96, 128, 256, 512)
        ]
