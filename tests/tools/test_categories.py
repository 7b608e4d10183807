"""Categorical columns whose dictionaries differ between batches and files, through every way of writing."""

import os

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

DAILY = ("--tau", 0.9999, "--against", "corpus.lance", "--append")
NESTINGS = {
    "plain": lambda array: array,
    "struct": lambda array: pa.StructArray.from_arrays([array], ["inner"]),
    "list": lambda array: pa.ListArray.from_arrays(range(len(array) + 1), array),
}


def shard(number, words, keys="int8", nest=NESTINGS["plain"]):
    """A row for each word, and one with a null."""
    random = np.random.default_rng(number)
    codes = pa.array([*random.permutation(len(words)), None], keys)
    values = random.standard_normal((len(codes), 16), np.float32)
    return pa.table(
        {
            "id": 100_000 * number + np.arange(len(codes)),
            "word": nest(pa.DictionaryArray.from_arrays(codes, words)),
            "v": pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), 16),
        }
    )


def words(first, count=120):
    return [f"word {at}" for at in range(first, first + count)]


def write_shards(shards):
    os.mkdir("in")
    for at, rows in enumerate(shards):
        with pa.ipc.new_file(f"in/{at}.arrow", rows.schema) as writer:
            writer.write_table(rows)


def assert_holds(table, shards):
    right = {row["id"]: row["word"] for rows in shards for row in rows.to_pylist()}
    assert table.num_rows == len(right)
    assert dict(zip(table["id"].to_pylist(), table["word"].to_pylist(), strict=True)) == right


def assert_sound(path, shards):
    """A take and a compaction both join the dictionaries of several files."""
    dataset = lance.dataset(path)
    assert_holds(dataset.to_table(), shards)
    assert_holds(dataset.take(range(dataset.count_rows())), shards)
    dataset.optimize.compact_files()
    assert_holds(lance.dataset(path).to_table(), shards)


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("step", [0, 100])
def test_a_new_table_or_file_holds_the_categories_of_all_shards(sieve, step, nesting):
    shards = [shard(at, words(step * at), nest=NESTINGS[nesting]) for at in range(4)]
    write_shards(shards)
    sieve.dedup("in", *DAILY, "-o", "kept.lance")
    sieve.dedup("in", "--tau", 0.9999, "-o", "kept.parquet")
    sieve.run("-c", "COPY (SELECT * FROM 'in/') TO 'copy.lance'; COPY (SELECT * FROM 'in/') TO 'copy.parquet'")
    for path in ["corpus.lance", "kept.lance", "copy.lance"]:
        assert_sound(path, shards)
    for path in ["kept.parquet", "copy.parquet"]:
        assert_holds(pq.read_table(path), shards)


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("way", ["append", "insert"])
def test_narrow_keys_of_an_existing_table_are_widened_before_it_grows(sieve, way, nesting):
    shards = [shard(at, words(100 * at), nest=NESTINGS[nesting]) for at in range(4)]
    lance.write_dataset(shards[0], "corpus.lance").create_index("v", "IVF_FLAT", metric="cosine", num_partitions=1)
    write_shards(shards[1:])
    if way == "append":
        done = sieve.run("dedup", "in", *DAILY)
    else:
        table = "CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION 'corpus.lance'"
        done = sieve.run("-c", f"{table}; INSERT INTO t SELECT * FROM 'in/'; SELECT max(id) FROM t")
    assert "now have 32 bits" in done.stderr
    assert [index.name for index in lance.dataset("corpus.lance").describe_indices()] == ["v_idx"]
    assert_sound("corpus.lance", shards)


@pytest.mark.parametrize("outer", ["plain", "list"])
def test_narrow_keys_in_a_struct_of_format_2_0_are_left_for_copy_to_widen(sieve, outer):
    def nest(array):
        return NESTINGS[outer](pa.StructArray.from_arrays([pa.array(range(len(array))), array], ["n", "inner"]))

    shards = [shard(at, words(100 * at), nest=nest) for at in range(2)]
    lance.write_dataset(shards[0], "corpus.lance", data_storage_version="2.0")
    write_shards(shards[1:])
    assert "COPY the table to its own path" in sieve.refusal("dedup", "in", *DAILY)
    assert_holds(lance.dataset("corpus.lance").to_table(), shards[:1])
    sieve.run("-c", "COPY (SELECT * FROM 'corpus.lance') TO 'corpus.lance'")
    sieve.dedup("in", *DAILY)
    assert_sound("corpus.lance", shards)


def test_lance_itself_damages_a_struct_of_format_2_0_by_casting_a_member(sieve):
    """When this fails, `widen_keys` need not refuse such a table."""
    dataset = lance.write_dataset(pa.table({"s": [{"a": 1, "b": 2}]}), "t.lance", data_storage_version="2.0")
    dataset.alter_columns({"path": "s.b", "data_type": pa.int32()})
    with pytest.raises(Exception, match="fewer column indices"):
        dataset.to_table()


@pytest.mark.parametrize(("step", "keys"), [(0, pa.int16()), (20_000, pa.int32())])
def test_a_dictionary_of_megabytes_gets_wider_keys_in_parquet_only_if_it_needs_them(sieve, step, keys):
    shards = [shard(at, [word.ljust(60) for word in words(step * at, 20_000)], "int16") for at in range(2)]
    write_shards(shards)
    sieve.dedup("in", "--tau", 0.9999, "-o", "kept.parquet")
    assert_holds(pq.read_table("kept.parquet"), shards)
    assert pq.read_schema("kept.parquet").field("word").type.index_type == keys


def test_lance_itself_corrupts_narrow_keys(sieve):
    """When this fails, `with_wide_keys` is no longer needed for Lance."""
    dataset = lance.write_dataset(pa.concat_tables(shard(at, words(100 * at)) for at in range(2)), "t.lance")
    with pytest.raises(Exception, match="dictionary indices use 32 bits"):
        dataset.to_table()


def test_a_search_returns_narrow_categories_from_several_fragments(sieve):
    shards = [shard(at, words(0)) for at in range(4)]
    for at, rows in enumerate(shards):
        dataset = lance.write_dataset(rows, "t.lance", mode="append" if at else "create")
    dataset.create_index("v", "IVF_FLAT", metric="cosine", num_partitions=2)
    pq.write_table(pa.concat_tables(shards).drop_columns("word"), "q.parquet")
    call = "vector_search('t.lance', (SELECT * FROM 'q.parquet'), 0.9999, 1)"
    sieve.run("-c", f"COPY (SELECT match_id AS id, match_word AS word FROM {call}) TO 'found.parquet'")
    assert_holds(pq.read_table("found.parquet"), shards)


@pytest.mark.parametrize("nesting", NESTINGS)
def test_copy_does_not_pass_off_the_order_of_the_rows_as_that_of_the_categories(sieve, nesting):
    grades = pa.DictionaryArray.from_arrays([2, 0, 1], ["low", "medium", "high"], ordered=True)
    rows = pa.table({"grade": NESTINGS[nesting](grades)})
    pq.write_table(rows, "in.parquet")
    sieve.run("-c", "COPY (SELECT * FROM 'in.parquet') TO 'copy.parquet'")
    copy = pq.read_table("copy.parquet")
    assert copy.to_pylist() == rows.to_pylist() and "ordered=0" in str(copy.schema.field("grade").type)
