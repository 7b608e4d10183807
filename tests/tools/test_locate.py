"""`--duplicates` says where each dropped row is, and where the row that stands for it is."""

import os
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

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


def located(path, prefix=""):
    names = [f"{prefix}file", f"{prefix}row", "duplicate_of_file", "duplicate_of_row"]
    return [tuple(row.values()) for row in pq.read_table(path, columns=names).to_pylist()]


def test_locate_names_the_file_and_row_of_both_rows_in_every_kind_of_table(sieve):
    os.mkdir("in")
    os.mkdir("held")
    pq.write_table(pa.table({"v": list(VECTORS[[0, 1, 2]])}), "in/1.parquet", row_group_size=1)
    save("in/2.parquet", [3, 2, 4, 5])
    feather.write_feather(pa.table({"v": list(VECTORS[[6, 3, 7]])}), "more.arrow", chunksize=2)
    lance.write_dataset(pa.table({"v": list(VECTORS[[8, 7]])}), "last.lance")
    for name, directions in [("a", [9]), ("b", [10, 4])]:
        Path(f"held/{name}.jsonl").write_text("".join(f'{{"v": {VECTORS[at].tolist()}}}\n' for at in directions))
    lance.write_dataset(pa.table({"v": list(VECTORS[[11, 12, 5]])}), "held.lance")
    inputs = ("in", "more.arrow", "last.lance", "--against", "held", "--against", "held.lance")
    sieve.dedup(*inputs, "--tau", 0.99, "--duplicates", "d.parquet", "--locate")
    assert located("d.parquet") == [
        ("in/2.parquet", 1, "in/1.parquet", 2),
        ("in/2.parquet", 2, "held/b.jsonl", 1),
        ("in/2.parquet", 3, "held.lance", 2),
        ("more.arrow", 1, "in/2.parquet", 0),
        ("last.lance", 1, "more.arrow", 2),
    ]
    assert pq.read_schema("d.parquet").names[-1] == "duplicate_of_position"


def test_locate_repeats_no_column_of_arrays_and_replaces_none_of_a_table(sieve):
    np.savez("a.npz", v=VECTORS[[0, 1]], id=[1, 2])
    np.savez("b.npz", v=VECTORS[[2, 1]], id=[3, 4])
    sieve.dedup("a.npz", "b.npz", "--tau", 0.99, "--duplicates", "d.parquet", "--locate")
    assert located("d.parquet") == [("b.npz", 1, "a.npz", 1)]
    assert "dedup_file" not in pq.read_schema("d.parquet").names

    save("in.parquet", [0, 0], file=["x", "y"], row=[7, 8])
    sieve.dedup("in.parquet", "--tau", 0.99, "--duplicates", "e.parquet", "--locate")
    assert located("e.parquet", "dedup_") == [("in.parquet", 1, "in.parquet", 0)]
    assert pq.read_table("e.parquet")["file"].to_pylist() == ["y"]
