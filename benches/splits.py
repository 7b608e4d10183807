"""A workload split into held-out queries and an indexed Lance corpus."""

from dataclasses import dataclass
from pathlib import Path

import lance
import numpy as np
import pyarrow.parquet as pq

from harness import SCRATCH, Script, read_vectors, timed, vector_table
from workloads import parquet_file

# The threshold, and how many queries are held out.
REAL = {"code": (0.95, 100_000), "packages": (0.90, 10_000), "fashion": (0.95, 10_000)}


@dataclass
class Split:
    name: str
    tau: float

    @property
    def corpus(self) -> Path:
        return SCRATCH / f"{self.name}.lance"

    @property
    def queries(self) -> Path:
        return SCRATCH / f"{self.name}-queries.parquet"

    def script(self) -> Script:
        """One that has the tables `corpus` and `queries`."""
        script = Script()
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
