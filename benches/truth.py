"""Brute force in NumPy, and recall against it."""

import numpy as np

# Two float64 cosines of one pair differ by less.
TIE = 1e-9
# And a float32 product from either.
FLOAT32_ERROR = 1e-4

Pairs = tuple[np.ndarray, np.ndarray]


def cosines(queries: np.ndarray, base: np.ndarray, pairs: Pairs) -> np.ndarray:
    scores = np.empty(len(pairs[0]))
    for at in range(0, len(scores), 512):
        a, b = (rows[ids[at : at + 512]].astype(float) for rows, ids in zip((queries, base), pairs, strict=True))
        dots = [np.einsum("ij,ij->i", x, y) for x, y in ((a, b), (a, a), (b, b))]
        scores[at : at + 512] = dots[0] / np.sqrt(dots[1] * dots[2])
    return scores


def candidates(queries: np.ndarray, base: np.ndarray, tau: float, upper_triangle: bool = False) -> Pairs:
    """A superset of the pairs that reach tau, by a blocked float32 product of unit vectors."""
    lefts, rights = [], []
    for left in range(0, len(queries), 2048):
        for right in range(left if upper_triangle else 0, len(base), 2048):
            scores = queries[left : left + 2048] @ base[right : right + 2048].T
            some = np.flatnonzero(scores.max(1) >= tau - FLOAT32_ERROR)
            rows, columns = np.nonzero(scores[some] >= tau - FLOAT32_ERROR)
            lefts.append(some[rows] + left)
            rights.append(columns + right)
    return np.concatenate(lefts), np.concatenate(rights)


def best_scores(count: int, query_ids: np.ndarray, scores: np.ndarray, k: int) -> np.ndarray:
    """For each of `count` queries, its k best scores in order, padded with NaN."""
    order = np.lexsort((-scores, query_ids))
    query_ids, scores = query_ids[order], scores[order]
    ranks = np.arange(len(order)) - np.searchsorted(query_ids, query_ids)
    best = np.full((count, k), np.nan)
    best[query_ids[ranks < k], ranks[ranks < k]] = scores[ranks < k]
    return best


def recall(truth: np.ndarray, query_ids: np.ndarray, scores: np.ndarray) -> float:
    """Pooled over queries. Any row that ties with a query's last true match is as good as it."""
    wanted = (~np.isnan(truth)).sum(1)
    last = truth[np.arange(len(truth)), wanted - 1]
    good = np.bincount(query_ids[scores >= last[query_ids] - TIE], minlength=len(truth))
    return float(np.minimum(good, wanted).sum() / max(wanted.sum(), 1))
