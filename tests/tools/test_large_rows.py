"""Readers cut their batches by bytes, so large rows and rare keys take little more memory than small rows do."""

import contextlib
import gzip
import json
import os
import subprocess
import time
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather
from random_tables import Columns

LIMITED = ("--tau", 0.99, "--memory-limit", "100M")


def embeddings(rows):
    values = np.random.default_rng(0).normal(size=rows * 32).astype("f4")
    return pa.FixedSizeListArray.from_arrays(values, 32)


def peak_megabytes(sieve, *arguments, status=0):
    """The child's own peak. What `wait4` reports would include this process's memory."""
    process = subprocess.Popen([sieve.binary, *map(str, arguments)], stdout=subprocess.DEVNULL)
    deadline, peak = time.time() + 180, 0
    while process.poll() is None and time.time() < deadline:
        with contextlib.suppress(OSError), open(f"/proc/{process.pid}/status") as lines:
            peak = max([peak] + [int(line.split()[1]) >> 10 for line in lines if line.startswith("VmHWM")])
        time.sleep(0.005)
    process.kill()
    assert process.wait() == status
    return peak


def growth(sieve, path, status=0):
    """How many more megabytes a deduplication of `path` takes than one of a few small rows."""
    pq.write_table(pa.table({"embedding": embeddings(3)}), "small.parquet")
    least = peak_megabytes(sieve, "dedup", "small.parquet", *LIMITED)
    return peak_megabytes(sieve, "dedup", path, *LIMITED, status=status) - least


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=100)


PICTURE_WRITERS = {
    "plain.parquet": lambda table, path: pq.write_table(table, path, use_dictionary=False, write_batch_size=8),
    "repeated.parquet": pq.write_table,
    "plain.arrow": lambda table, path: feather.write_feather(table, path, "uncompressed"),
    "lz4.arrow": lambda table, path: feather.write_feather(table, path, "lz4"),
    "zstd.arrow": lambda table, path: feather.write_feather(table, path, "zstd"),
    "small_batches.arrows": write_stream,
}


@pytest.mark.parametrize("name", PICTURE_WRITERS)
def test_pictures_are_not_all_in_memory_at_once(sieve, name):
    pictures = pa.array([bytes([at]) * 150_000 for at in range(4)] * 1000)
    PICTURE_WRITERS[name](pa.table({"id": range(4000), "image": pictures, "embedding": embeddings(4000)}), name)
    assert growth(sieve, name) < 400, "the pictures take 600 MB"


def test_a_page_that_takes_several_requests_keeps_its_values(sieve):
    noise = np.random.default_rng(0).bytes(200_200)
    images = [noise[at : at + 200_000] for at in range(200)]
    pq.write_table(pa.table({"image": images, "embedding": np.eye(200, dtype="f4").tolist()}), "in.parquet")
    sieve.dedup("in.parquet", "--tau", 0.99, "--memory-limit", "100M", "-o", "out.parquet")
    assert pq.read_table("out.parquet")["image"].to_pylist() == images
    # What we write has no such page, and no row group of two batches.
    chunk = pq.read_metadata("out.parquet").row_group(0).column(0)
    assert chunk.data_page_offset < 3 << 20 and chunk.total_uncompressed_size < 24 << 20


@pytest.mark.parametrize("kind", [pa.binary(), pa.string(), pa.large_string()])
def test_a_large_dictionary_keeps_its_types_and_nulls_at_any_depth(sieve, kind):
    values = pa.array([None if at % 7 == 0 else f"{at % 50:04}" * 110_000 for at in range(60)]).cast(kind)
    pictures = pa.StructArray.from_arrays([values, pa.array(map(str, range(60)))], ["bytes", "path"])
    table = pa.table({"image": pictures, "flat": values, "embedding": embeddings(60)})
    pq.write_table(table.append_column("list", pa.ListArray.from_arrays(list(range(61)), values)), "in.parquet")
    sieve.dedup("in.parquet", *LIMITED, "-o", "out.arrow")
    assert feather.read_table("out.arrow").to_pylist() == pq.read_table("in.parquet").to_pylist()
    assert feather.read_table("out.arrow").schema.field("image").type == pictures.type


@pytest.mark.parametrize("limit", ["100M", "4G"])
def test_rows_that_are_read_again_in_many_parts_keep_their_order(sieve, limit):
    noise = np.random.default_rng(0).bytes(101_000)
    images = [noise[at : at + 100_000] for at in range(700)]
    table = pa.table({"image": images, "embedding": embeddings(700)})
    pq.write_table(table, "in.parquet", row_group_size=30)
    sieve.dedup("in.parquet", "--tau", 0.99, "--memory-limit", limit, "--threads", 3, "-o", "out.arrow")
    assert feather.read_table("out.arrow")["image"].to_pylist() == images


def test_a_column_of_over_two_gigabytes_is_read_from_one_row_group(sieve):
    images = pa.DictionaryArray.from_arrays(np.zeros(8200, "i4"), pa.array([bytes(270_000)]))
    pq.write_table(pa.table({"image": images}), "in.parquet", store_schema=False)
    assert sieve.select("SELECT count(*) FROM 'in.parquet' WHERE image <> X'00'") == [("8200",)]


def test_a_dictionary_of_unknown_size_is_read_in_small_batches(sieve):
    rows = "SELECT repeat('a', 270000 + (range % 2)::int) AS text FROM range(8200)"
    duckdb.sql(f"COPY ({rows}) TO 'in.parquet' (STRING_DICTIONARY_PAGE_SIZE_LIMIT 1000000)")
    assert sieve.select("SELECT count(*) FROM 'in.parquet' WHERE text <> 'b'") == [("8200",)]


def in_row_order(kind):
    return not any(name in str(kind) for name in ["list_view", "union", "run_end"])


@pytest.mark.parametrize(("seed", "compression"), [(0, "uncompressed"), (1, "lz4"), (2, "zstd")])
def test_a_large_arrow_batch_keeps_the_values_of_every_type(sieve, seed, compression):
    rows, columns = 701, Columns(seed)
    makers = columns.one_of_each() + [columns.nested(depth) for depth in [1, 2, 3] * 8]
    table = pa.table({f"c{at}": make(rows) for at, make in enumerate(makers)})
    ballast = pa.array([bytes(100_000)] * rows)
    feather.write_feather(table.add_column(0, "ballast", ballast), "in.arrow", compression)
    feather.write_feather(table, "small.arrow", compression)
    names = ", ".join(field.name for field in table.schema if in_row_order(field.type))
    large = sieve.select(f"SELECT ballast IS NULL, {names} FROM 'in.arrow'")
    assert sorted(row[1:] for row in large) == sorted(sieve.select(f"SELECT {names} FROM 'small.arrow'"))


def test_a_large_row_group_keeps_its_values_under_a_low_limit(sieve):
    random = np.random.default_rng(0)
    table = pa.table({"id": range(3000), "image": [random.bytes(at * 11) for at in range(3000)]})
    pq.write_table(table, "in.parquet", write_batch_size=16, write_page_index=True)
    pq.write_table(table, "no_index.parquet", write_batch_size=16)
    for name in ["in.parquet", "no_index.parquet"]:
        sieve.run("--memory-limit", "400M", "-c", f"COPY (SELECT * FROM '{name}') TO 'out.arrow'")
        assert feather.read_table("out.arrow").sort_by("id").equals(table)


def test_rare_json_keys_take_little_memory(sieve):
    with open("in.jsonl", "w") as file:
        for at, vector in enumerate(embeddings(20_000).to_pylist()):
            file.write(json.dumps({f"key{at % 4000}x": at, "embedding": vector[:8]}) + "\n")
    assert growth(sieve, "in.jsonl") < 400, "a cell for each key of each row takes 640 MB"


def test_time_grows_as_the_columns_do(sieve):
    def seconds(keys):
        Path("in.jsonl").write_text(json.dumps({"embedding": [1, 0], **{f"key{at}x": 1 for at in range(keys)}}))
        before = os.times().children_user
        sieve.dedup("in.jsonl", "--tau", 0.9, "--force", "-o", "out.arrow")
        return os.times().children_user - before

    assert seconds(16_000) < 8 * seconds(4000) + 1, "a search of the columns for each of them takes 16 times as long"


def test_json_that_would_be_nearly_all_nulls_is_refused(sieve):
    rows = ({f"group{at // 900}": {f"k{at % 900}": 1}} for at in range(36_000))
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert "mostly different keys" in sieve.refusal("-c", "SELECT * FROM 'rows.jsonl'")
    items = [{f"k{at}": 1} for at in range(900)] + [{}] * 100_000
    Path("items.jsonl").write_text(json.dumps({"id": 1, "items": items}))
    assert "mostly different keys" in sieve.refusal("-c", "SELECT * FROM 'items.jsonl'")
    assert sieve.select("SELECT id FROM 'items.jsonl'") == [("1",)]


@pytest.mark.parametrize("name", ["in.jsonl", "in.json"])
def test_an_overlong_json_vector_takes_little_more_than_its_numbers(sieve, name):
    Path(name).write_bytes(b'{"embedding":[' + b"0," * 2_000_000 + b"1]}\n")
    assert growth(sieve, name, status=1) < 100, "the numbers take 16 MB"


def test_an_overlong_row_or_schema_is_called_that(sieve):
    with gzip.open("in.jsonl.gz", "wb", compresslevel=1) as file:
        file.write(b'{"text":"' + b"a" * (70 << 20) + b'"}\n')
    write_stream(pa.table({"id": [1]}).replace_schema_metadata({"note": "a" * (65 << 20)}), "in.arrows")
    for name in ["in.jsonl.gz", "in.arrows"]:
        assert "64 MiB" in sieve.refusal("-c", f"SELECT * FROM '{name}'")
