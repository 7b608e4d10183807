"""Seeded vectors, and brute force over them."""

import numpy as np


def vectors(count=300, length=24, seed=0):
    """A third of the rows are near copies of earlier ones, and row 7 is zero."""
    random = np.random.default_rng(seed)
    values = random.standard_normal((count, length), np.float32)
    for row in np.flatnonzero(random.random(count) < 1 / 3)[1:]:
        values[row] = values[random.integers(row)] + random.choice([0, 0.1, 0.3]) * values[row]
    values[7:8] = 0
    return values


def similarities(left, right):
    """NaN for a row that cannot match."""
    with np.errstate(invalid="ignore"):
        left, right = (m / np.linalg.norm(m, axis=1, keepdims=True) for m in (np.float64(left), np.float64(right)))
    return left @ right.T


def greedy(values, tau=0.9, order=None):
    matches, keep = similarities(values, values) >= tau, np.zeros(len(values), bool)
    for row in range(len(values)) if order is None else order:
        keep[row] = not (matches[row] & keep).any()
    return keep
