"""Lance tables that pylance wrote are read whole, and pylance reads what is written."""

import json
import os

import datafusion_sieve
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


def test_optimize_updates_an_index_on_a_nested_column_too(sieve):
    table = docs(300)
    table = table.append_column("image", pa.StructArray.from_arrays([table["embedding"].chunk(0)], ["clip"]))
    dataset = lance.write_dataset(table, "t.lance")
    dataset.create_index("image.clip", "IVF_FLAT", name="a_nested", metric="cosine", num_partitions=2)
    sieve.run("-c", "CREATE INDEX own ON 't.lance' USING ivf_flat (embedding)")
    lance.write_dataset(table, "t.lance", mode="append")
    sieve.run("-c", "OPTIMIZE TABLE 't.lance'")
    stats = lance.dataset("t.lance").stats
    assert [stats.index_stats(name)["num_unindexed_rows"] for name in ("own", "a_nested")] == [0, 0]


@pytest.mark.parametrize("metric", ["cosine", "l2"])
def test_index_work_without_a_temporary_folder_is_an_error_that_names_it(sieve, metric):
    def assert_refused(statement):
        sieve.environment = os.environ | {"TMPDIR": os.path.abspath("missing")}
        error = sieve.refusal("-c", f"SET datafusion.runtime.temp_directory = '{os.getcwd()}'; {statement}")
        assert "point TMPDIR at a folder" in error
        sieve.environment = None

    lance.write_dataset(docs(300), "t.lance", max_rows_per_file=100)
    create = f"CREATE INDEX ON 't.lance' USING ivf_flat (embedding) WITH (metric = '{metric}', partitions = 1)"
    assert_refused(create)
    sieve.run("-c", create)
    # At first there are only files to merge, and then also rows to index.
    assert_refused("OPTIMIZE TABLE 't.lance'")
    lance.write_dataset(docs(), "t.lance", mode="append")
    assert_refused("OPTIMIZE TABLE 't.lance'")


@pytest.mark.parametrize("name", ["a`b", "`a`", "", "a.b", "_rowid"])
def test_a_name_that_lance_could_not_read_is_refused(sieve, name):
    feather.write_feather(docs().append_column(name, pa.array(range(8))), "in.arrow")
    for arguments in [
        ("dedup", "in.arrow", "--tau", 0.99, "-o", "out.lance"),
        ("dedup", "in.arrow", "--tau", 0.99, "--against", "out.lance", "--append"),
        ("-c", "COPY (SELECT * FROM 'in.arrow') TO 'out.lance'"),
        ("-c", f"""CREATE EXTERNAL TABLE t ("{name}" INT) STORED AS LANCE LOCATION 'out.lance'"""),
    ]:
        assert f"'{name}' under that name" in sieve.refusal(*arguments)
    assert os.listdir() == ["in.arrow"]


@pytest.mark.parametrize(
    ("plain", "lost"),
    [(42, None), ("a", ""), ([1], [None]), ([1], None), ({"a": 1}, {"a": None}), ({"a": ["x"]}, {"a": [""]})],
)
def test_a_legacy_table_is_upgraded_or_refuses_what_it_would_change(sieve, plain, lost):
    rows = docs(5)[:3].append_column("c", pa.array([plain, plain, lost]))
    assert lance.write_dataset(rows, "own.lance", data_storage_version="legacy").to_table() != rows
    lance.write_dataset(rows[:1], "t.lance", data_storage_version="legacy")
    for at in 1, 2:
        feather.write_feather(rows[at : at + 1], f"{at}.arrow")
    daily = ("--tau", 0.99, "--against", "t.lance", "--append")
    sieve.dedup("1.arrow", *daily)
    assert "legacy format" in sieve.refusal("dedup", "2.arrow", *daily)
    assert "legacy format" in sieve.refusal("-c", "INSERT INTO 't.lance' SELECT * FROM '2.arrow'")
    sieve.run("-c", "COPY (SELECT * FROM 't.lance') TO 't.lance'")
    sieve.dedup("2.arrow", *daily)
    assert lance.dataset("t.lance").to_table().to_pylist() == rows.to_pylist()
    for command in [
        ("dedup", "t.lance", "--tau", 0.99, "-o", "old.lance", "--force"),
        ("-c", "INSERT OVERWRITE 'old.lance' SELECT * FROM 't.lance'"),
    ]:
        lance.write_dataset(rows[:1], "old.lance", mode="overwrite", data_storage_version="legacy")
        sieve.run(*command)
        assert lance.dataset("old.lance").to_table().to_pylist() == rows.to_pylist()


@pytest.mark.parametrize("kind", ["clone", "branch"])
def test_the_index_of_a_compacted_clone_is_found(sieve, kind):
    dataset = lance.write_dataset(docs(), "t.lance", max_rows_per_file=4)
    dataset.create_index("embedding", "IVF_FLAT", metric="cosine", num_partitions=1)
    if kind == "clone":
        clone = dataset.shallow_clone(os.path.abspath("clone.lance"), dataset.version)
    else:
        clone = dataset.create_branch("work")
    clone.optimize.compact_files()
    search = f"SELECT query_id, match_id FROM vector_search('{clone.uri}', embedding, 0.99, 1, 'exact') ORDER BY 1"
    assert sieve.select(search) == [("0", "6"), ("1", "7"), ("6", "0"), ("7", "1")]
    assert "Lance IVF_FLAT" in sieve.run("-c", f"EXPLAIN {search}").stdout
    # When Lance finds the index itself, `Dataset::locate` may go.
    with pytest.raises(Exception, match="Not found"):
        lance.dataset(clone.uri).to_table(nearest={"column": "embedding", "q": np.ones(16), "k": 1})


def test_a_branch_is_read_and_appended_to_in_place_of_main(sieve):
    rows = docs(12)[:10]
    main = lance.write_dataset(rows[:4], "t.lance")
    for name in "same", "team/work":
        main.create_branch(name)
    branch = main.checkout_version(("team/work", None))
    branch.delete("id = 0")
    # Main and the branch now have the same version number.
    main.insert(rows[4:5])
    assert datafusion_sieve.dedup(branch, 0.99).kept.to_arrow()["id"].to_pylist() == [1, 2, 3]
    datafusion_sieve.dedup(rows[2:7], 0.99, against=branch, append=True)
    sieve.run("-c", "DELETE FROM 't.lance/tree/team/work' WHERE id = 1")
    earlier = lance.dataset("t.lance/tree/team/work", version=branch.version)
    assert datafusion_sieve.dedup(earlier, 0.99).kept.to_arrow()["id"].to_pylist() == [1, 2, 3]
    for name, ids in [("main", [0, 1, 2, 3, 4]), ("same", [0, 1, 2, 3]), ("team/work", [2, 3, 4, 5, 6])]:
        assert main.checkout_version((name, None)).to_table()["id"].to_pylist() == ids


def test_an_output_replaces_the_rows_of_a_branch(sieve):
    rows = docs(12)[:10]
    lance.write_dataset(rows[:4], "t.lance").create_branch("work")
    feather.write_feather(rows[4:6], "in.arrow")
    command = ("dedup", "in.arrow", "--tau", 0.99, "-o", "t.lance/tree/work")
    assert "already exists" in sieve.refusal(*command)
    sieve.run(*command, "--force")
    assert lance.dataset("t.lance/tree/work").to_table()["id"].to_pylist() == [4, 5]
    assert lance.dataset("t.lance").to_table()["id"].to_pylist() == [0, 1, 2, 3]


@pytest.mark.parametrize("version", ["2.0", "2.2"])
def test_wide_rows_are_read_in_batches_of_few_rows(sieve, version):
    """The first rows are narrow in one column, and the other column is far smaller on disk than in memory."""
    noise = np.random.default_rng(0).bytes(101_000)
    late = [noise[at : at + 100_000] if at >= 100 else b"" for at in range(600)]
    packed = pa.field("packed", pa.binary(), metadata={"lance-encoding:compression": "zstd"})
    lance.write_dataset(pa.table({"late": late}), "late.lance", data_storage_version=version)
    lance.write_dataset(pa.table([[bytes(100_000)] * 600], schema=pa.schema([packed])), "packed.lance")
    session = datafusion_sieve.connect(memory_limit="128M")
    for name in "late", "packed":
        batches = session.sql(f"SELECT * FROM '{name}.lance'").to_arrow().to_batches()
        assert sum(map(len, batches)) == 600 and max(batch.nbytes for batch in batches) < 8 << 20


@pytest.mark.parametrize("stable_ids", [False, True])
def test_wide_rows_keep_their_order_through_deletions_and_a_filter(sieve, stable_ids):
    noise = np.random.default_rng(0).bytes(101_000)
    rows = pa.table({"id": range(500), "image": [noise[at : at + 100_000] for at in range(500)]})
    dataset = lance.write_dataset(rows, "t.lance", max_rows_per_file=170, enable_stable_row_ids=stable_ids)
    dataset.delete("id % 7 = 3")
    dataset.update({"id": "id + 1000"}, "id < 20")
    session = datafusion_sieve.connect(memory_limit="128M", threads=1)
    for condition in "true", "id > 5", "id < 0":
        assert session.sql(f"SELECT * FROM 't.lance' WHERE {condition}").to_arrow() == dataset.to_table(
            filter=condition
        )


def test_a_declared_type_or_default_is_not_ignored_in_silence(sieve):
    lance.write_dataset(docs(), "t.lance")
    create = "CREATE EXTERNAL TABLE t (id {}, embedding FLOAT[]) STORED AS LANCE LOCATION 't.lance'"
    assert "warning" not in sieve.run("-c", create.format("BIGINT")).stderr
    assert "'id' is read as Int64" in sieve.run("-c", create.format("TEXT")).stderr
    assert "no defaults" in sieve.refusal("-c", create.format("BIGINT DEFAULT 7"))
