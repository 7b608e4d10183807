"""A workload split into held-out queries and an indexed Lance corpus."""

import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from harness import SCRATCH, Script, read_vectors, sieve, timed, vector_table
from synthetic import CHUNK, chunks
from workloads import parquet_file

# The threshold, and how many queries are held out.
REAL = {"code": (0.95, 100_000), "packages": (0.90, 10_000), "mpnet": (0.90, 6_000), "fashion": (0.95, 10_000)}
# The share of rows in groups, and the exponent of their sizes.
SYNTHETIC = {"sparse": (0.09, 3.0), "dense": (0.70, 2.0)}


@dataclass
class Split:
    name: str
    tau: float
    variant: str = ""

    @property
    def corpus(self) -> Path:
        return SCRATCH / f"{self.name}{self.variant}.lance"

    @property
    def queries(self) -> Path:
        return SCRATCH / f"{self.name}-queries.parquet"

    def with_default_index(self) -> "Split":
        """The same rows under the index that a plain CREATE INDEX makes."""
        own = replace(self, variant="-default")
        shutil.rmtree(own.corpus, ignore_errors=True)
        shutil.copytree(self.corpus, own.corpus, copy_function=os.link)
        sieve("-c", f"DROP INDEX embedding_idx ON '{own.corpus}'; CREATE INDEX ON '{own.corpus}' (embedding)")
        return own

    def script(self) -> Script:
        """One that has the tables `corpus` and `queries`, for warm searches."""
        script = Script()
        # A session comes to this by itself, but the scan might then fall in a statement that is timed.
        script.add("SET sieve.read_from = 'table'")
        script.add(f"CREATE EXTERNAL TABLE corpus STORED AS LANCE LOCATION '{self.corpus}'")
        script.add(f"CREATE TABLE queries AS SELECT * FROM '{self.queries}'")
        return script


def lance_partitions(rows: int) -> int:
    """Lance's default, and the paper's."""
    return max(16, rows // 4096)


def stock_index(dataset: lance.LanceDataset) -> float:
    """Builds the paper's index with pylance, and returns the seconds that took."""
    count = lance_partitions(dataset.count_rows())
    return timed(
        lambda: dataset.create_index(
            "embedding", "IVF_RQ", metric="cosine", num_partitions=count, num_bits=7, replace=True
        )
    )[1]


def real_split(name: str) -> tuple[Split, np.ndarray, np.ndarray]:
    """The split, made on first use, with its queries and its corpus rows."""
    tau, count = REAL[name]
    split, vectors = Split(name, tau), read_vectors(parquet_file(name))
    order = np.random.default_rng(0).permutation(len(vectors))
    queries, base = vectors[order[:count]], vectors[np.sort(order[count:])]
    if not split.queries.exists():
        stock_index(lance.write_dataset(vector_table(base), split.corpus, mode="overwrite"))
        pq.write_table(vector_table(queries), split.queries)
    return split, queries, base


def synthetic_split(name: str) -> Split:
    split = Split(name, 0.93)
    if not split.queries.exists():
        parts = chunks(1_000_000 + CHUNK, 768, *SYNTHETIC[name])
        queries = vector_table(next(parts))
        batches = (batch for at, part in enumerate(parts) for batch in vector_table(part, at * CHUNK).to_batches())
        lance.write_dataset(pa.RecordBatchReader.from_batches(queries.schema, batches), split.corpus, mode="overwrite")
        sieve("-c", f"CREATE INDEX ON '{split.corpus}' (embedding) WITH (partitions = {lance_partitions(10**6)})")
        pq.write_table(queries, split.queries)
    return split


def load_split(name: str) -> tuple[Split, np.ndarray, np.ndarray]:
    """As `real_split`, for any workload."""
    if name in REAL:
        return real_split(name)
    split = synthetic_split(name)
    batches = lance.dataset(split.corpus).to_batches(columns=["embedding"])
    base = np.concatenate([batch[0].flatten().to_numpy().reshape(len(batch), -1) for batch in batches])
    return split, read_vectors(split.queries), base
