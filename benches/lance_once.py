"""One search by Lance in a process of its own: the dataset, the queries' file, tau, k, nprobe, and `cold` or `warm`.

It prints the seconds from opening the dataset, or if warm from the first query, to the last match.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lance
import numpy as np

from harness import THREADS, read_vectors, unit


def main(uri: str, queries_file: str, tau: str, k: str, nprobe: str, state: str) -> None:
    start = time.perf_counter()
    dataset, queries = lance.dataset(uri), unit(read_vectors(Path(queries_file)))
    if state == "warm":
        dataset.prewarm_index("embedding_idx")
        start = time.perf_counter()

    def search(part: np.ndarray) -> int:
        # A quantised cosine index measures 2 - 2 cos.
        nearest = dict(column="embedding", q=part, k=int(k), nprobes=int(nprobe))
        nearest["distance_range"] = (None, 2 - 2 * float(tau))
        return len(dataset.to_table(columns=[], with_row_id=True, nearest=nearest))

    # One call scores on one thread.
    with ThreadPoolExecutor(THREADS) as pool:
        matches = sum(pool.map(search, np.array_split(queries, THREADS)))
    print(time.perf_counter() - start, matches)


if __name__ == "__main__":
    main(*sys.argv[1:])
