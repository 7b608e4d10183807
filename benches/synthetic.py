"""Seeded embeddings with topics, a decaying spectrum and groups of near copies, and texts with near copies."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harness import unit, vector_table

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


def planted_pairs(rows: int, dimension: int, tau: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Chunks of ids and float16 vectors, each with the pairs of ids that it has planted, evenly from `tau` up to 1.

    One row in a hundred is the near copy of a row of the chunk before. No more than two chunks are in memory.
    """
    random = np.random.default_rng(0)
    spectrum = (1 + np.arange(dimension, dtype=np.float32)) ** -0.35

    def draw(count: int) -> np.ndarray:
        return unit(random.standard_normal((count, dimension), np.float32) * spectrum)

    topics, step = draw(max(100, rows // 500)), min(5 * CHUNK, rows // 10)
    before = np.empty((0, dimension), np.float32)
    for start in range(0, rows, step):
        ids = np.arange(start, min(start + step, rows))
        vectors = unit(0.8 * topics[random.integers(len(topics), size=len(ids))] + 0.6 * draw(len(ids)))
        count = min(len(ids), len(before)) // 100
        # The copies are a chunk's first rows and the originals its last, so no row is in two pairs.
        originals, aside = before[len(before) - count :], draw(count)
        aside = unit(aside - (aside * originals).sum(axis=1, keepdims=True) * originals)
        # Rounding to float16 must not take a pair below the threshold.
        cosines = random.uniform(tau + 1e-3, 1, (count, 1))
        vectors[:count] = cosines * originals + np.sqrt(1 - cosines**2) * aside
        yield ids, vectors.astype(np.float16), np.stack([ids[:count] - count, ids[:count]], axis=1)
        before = vectors


def write_texts(path: Path, rows: int) -> Path:
    """Texts of 200 words from a Zipf vocabulary. A fifth are copies of an earlier text with two words changed."""
    random = np.random.default_rng(0)
    vocabulary = pa.array([f"w{number:x}" for number in range(100_000)])
    schema = pa.schema({"id": pa.int64(), "text": pa.string()})
    words = np.empty((0, 200), np.int64)
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for start in range(0, rows, CHUNK // 10):
            count, before = min(CHUNK // 10, rows - start), words
            words = (len(vocabulary) ** random.random((count, 200))).astype(np.int64)
            originals = before if len(before) else words
            copies = np.flatnonzero(random.random(count) < 0.2)
            words[copies] = originals[random.integers(len(originals), size=len(copies))]
            words[copies[:, None], random.integers(200, size=(len(copies), 2))] = 0
            lists = pa.ListArray.from_arrays(200 * np.arange(count + 1), vocabulary.take(words.ravel()))
            writer.write_table(pa.table([start + np.arange(count), pc.binary_join(lists, " ")], schema=schema))
    return path
