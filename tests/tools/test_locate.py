"""`--duplicates` says where each dropped row is, and where the row that stands for it is."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

VECTORS = np.eye(16, dtype=np.float32)


def save(path, directions, **columns):
    pq.write_table(pa.table({**columns, "v": list(VECTORS[directions])}), path)


def test_a_match_is_given_by_position_when_any_reference_table_has_no_id(sieve):
    save("in.parquet", [0, 1, 2, 3, 3], id=[10, 11, 12, 13, 14])
    save("named.parquet", [8, 0], id=[20, 21])
    save("bare.parquet", [9, 10, 1])
    arguments = ("in.parquet", "--tau", 0.99, "--duplicates", "d.parquet", "--force", "--against", "named.parquet")

    sieve.dedup(*arguments)
    assert "duplicate_of_position" not in pq.read_schema("d.parquet").names

    sieve.dedup(*arguments, "--against", "bare.parquet")
    dropped = pq.read_table("d.parquet")
    assert dropped.column_names[-1] == "duplicate_of_position"
    assert dropped.select(["id", "duplicate_source", "duplicate_of_position"]).to_pydict() == {
        "id": [10, 11, 14],
        "duplicate_source": ["named.parquet", "bare.parquet", "in.parquet"],
        "duplicate_of_position": [1, 2, 3],
    }
