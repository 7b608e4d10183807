"""Lance tables that pylance wrote are read whole, and pylance reads what is written."""

import json

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather


def vector_array(values):
    return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), values.shape[1])


def docs(count=8):
    """The last two rows are copies of the first two."""
    values = np.random.default_rng(0).standard_normal((count, 16), np.float32)
    values[-2:] = values[:2]
    return pa.table({"id": range(count), "embedding": vector_array(values)})


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list])
def test_rows_of_a_large_feather_batch_keep_their_own_vectors(sieve, kind):
    table = docs(9000)
    lists = table["embedding"].cast(kind(pa.float32()))
    nested = pa.StructArray.from_arrays([lists.combine_chunks()], ["inner"])
    table = table.set_column(1, "embedding", lists).append_column("nested", nested)
    feather.write_feather(table, "in.feather")
    sieve.run("-c", "COPY (SELECT * FROM 'in.feather' ORDER BY id OFFSET 7) TO 'copy.lance'")
    assert lance.dataset("copy.lance").to_table().to_pydict() == table[7:].to_pydict()
    sieve.dedup("in.feather", "--column", "embedding", "--tau", 0.999, "-o", "kept.lance")
    assert lance.dataset("kept.lance").to_table().to_pydict() == table[:-2].to_pydict()


def test_json_columns_are_text_wherever_they_are_read(sieve):
    texts = [None if at == 3 else json.dumps({"a": at}, separators=(",", ":")) for at in range(8)]
    column = pa.array(texts, pa.json_())
    table = docs().append_column("meta", column).append_column("deep", pa.StructArray.from_arrays([column], ["j"]))
    lance.write_dataset(table, "in.lance")
    assert sieve.select("""SELECT id FROM 'in.lance' WHERE meta = '{"a":2}'""") == [("2",)]
    found = "SELECT match_meta, match_deep['j'] FROM vector_search('in.lance', embedding, 0.99) WHERE query_id = 7"
    assert sieve.select(found) == [('{"a":1}', '{"a":1}')]
    sieve.dedup("in.lance", "--tau", 0.99, "-o", "out.lance")
    assert lance.dataset("out.lance").to_table().equals(lance.dataset("in.lance").to_table()[:6])
    sieve.dedup("in.lance", "--tau", 0.99, "-o", "out.parquet")
    assert pq.read_table("out.parquet")["meta"].to_pylist() == texts[:6]


@pytest.mark.parametrize("version", ["2.0", "2.1", "2.2"])
def test_blob_columns_are_their_bytes(sieve, version):
    images = [b"image %d" % at * (30_000 if at == 4 else 1) for at in range(8)]
    if version == "2.2":
        table = docs().append_column("image", lance.blob_array(images))
    else:
        field = pa.field("image", pa.large_binary(), metadata={"lance-encoding:blob": "true"})
        table = docs().append_column(field, pa.array(images, pa.large_binary()))
    lance.write_dataset(table, "in.lance", data_storage_version=version, max_rows_per_file=3)
    found = "SELECT CAST(match_image AS TEXT) FROM vector_search('in.lance', embedding, 0.99) ORDER BY match_id"
    assert sieve.select(found) == [("image 0",), ("image 1",), ("image 6",), ("image 7",)]
    sieve.dedup("in.lance", "--tau", 0.99, "-o", "out.lance")
    assert [blob.read() for blob in lance.dataset("out.lance").take_blobs("image", indices=range(6))] == images[:6]
    sieve.dedup("in.lance", "--tau", 0.99, "-o", "out.parquet")
    assert pq.read_table("out.parquet")["image"].to_pylist() == images[:6]


def test_optimize_leaves_an_index_on_a_nested_column_alone_and_says_so(sieve):
    table = docs(300)
    table = table.append_column("image", pa.StructArray.from_arrays([table["embedding"].chunk(0)], ["clip"]))
    dataset = lance.write_dataset(table, "t.lance")
    dataset.create_index("image.clip", "IVF_FLAT", name="a_nested", metric="cosine", num_partitions=2)
    sieve.run("-c", "CREATE INDEX own ON 't.lance' USING ivf_flat (embedding)")
    lance.write_dataset(table, "t.lance", mode="append")
    assert "'a_nested' indexes a nested column" in sieve.run("-c", "OPTIMIZE TABLE 't.lance'").stderr
    stats = lance.dataset("t.lance").stats
    assert [stats.index_stats(name)["num_unindexed_rows"] for name in ("own", "a_nested")] == [0, 300]
