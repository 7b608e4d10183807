"""Seeded embeddings with topics, a decaying spectrum and groups of near copies."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from harness import vector_table

LATENT = 128
CHUNK = 100_000


def chunks(rows: int, dimension: int, grouped_share: float, size_exponent: float) -> Iterator[np.ndarray]:
    """Rows in random order. About `grouped_share` of them are in groups of Zipf-distributed size."""
    random = np.random.default_rng(0)
    spectrum = (1 + np.arange(LATENT, dtype=np.float32)) ** -0.35
    spectrum /= np.linalg.norm(spectrum)
    basis = np.linalg.qr(random.standard_normal((dimension, LATENT)))[0].T.astype(np.float32)

    def latent(count: int) -> np.ndarray:
        return random.standard_normal((count, LATENT), np.float32) * spectrum

    sizes = np.minimum(1 + random.zipf(size_exponent, rows), 2000)
    sizes = sizes[: np.searchsorted(sizes.cumsum(), grouped_share * rows)]
    sizes = np.concatenate([sizes, np.ones(rows - sizes.sum(), int)])
    sources = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
    topics = latent(max(100, rows // 500))
    originals = np.empty((len(sizes), LATENT), np.float16)
    for at in range(0, len(sizes), CHUNK):
        count = min(CHUNK, len(sizes) - at)
        originals[at : at + count] = 0.8 * topics[random.integers(len(topics), size=count)] + 0.6 * latent(count)
    for at in range(0, rows, CHUNK):
        own = originals[sources[at : at + CHUNK]]
        spread = random.uniform(0.02, 0.25, (len(own), 1)).astype(np.float32)
        noise = (random.random((len(own), dimension), np.float32) - 0.5) * (0.1 * (12 / dimension) ** 0.5)
        yield (own + spread * latent(len(own))) @ basis + noise


def write_parquet(path: Path, rows: int) -> Path:
    """The table that deduplication is measured on: 256 dimensions, and 30% of the rows in groups."""
    writer = None
    for at, vectors in enumerate(chunks(rows, 256, 0.3, 2.5)):
        table = vector_table(vectors, at * CHUNK)
        writer = writer or pq.ParquetWriter(path, table.schema, use_dictionary=False, compression="none")
        writer.write_table(table, row_group_size=25_000)
    assert writer
    writer.close()
    return path
