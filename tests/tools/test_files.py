"""However files are named they give one table, and its values are the stored ones."""

import glob
import os
from datetime import datetime
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv, feather

APART = [[1.0, 0.0], [0.0, 1.0]]


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table)


WRITERS = {
    "parquet": pq.write_table,
    "arrow": feather.write_feather,
    "arrows": write_stream,
    "csv": lambda table, path: pd.DataFrame(table.to_pylist()).to_csv(path, index=False),
    "jsonl": lambda table, path: table.to_pandas().to_json(path, orient="records", lines=True),
}


def through(sieve, *inputs):
    """The rows of the inputs, none of which is a duplicate, as Arrow."""
    sieve.dedup(*inputs, "--tau", "0.99", "--force", "-o", "out.arrow")
    return feather.read_table("out.arrow")


@pytest.mark.parametrize("kind", WRITERS)
def test_a_folder_a_glob_and_arguments_give_one_table(sieve, kind):
    days = {"1": "1", "2": "2", "10": "10", "a%2Fb": "a/b", "__HIVE_DEFAULT_PARTITION__": None}
    expected = []
    for at, day in enumerate(["1", "2", "10", "__HIVE_DEFAULT_PARTITION__", "a%2Fb"]):
        row = {"url": f"u{at}", "text": f"t{at}", "v": np.eye(5)[at].tolist(), **({"n": 7} if at == 2 else {})}
        os.makedirs(f"in/year=2024/day={day}")
        shard = pa.Table.from_pylist([dict(reversed(row.items())) if at % 2 else row])
        WRITERS[kind](shard, f"in/year=2024/day={day}/part.{kind}")
        expected.append({"n": None, **row, "year": "2024", "day": days[day]})
    os.makedirs("in/_temporary/day=1")
    WRITERS[kind](shard, f"in/_temporary/day=1/part.{kind}")
    by_shell = sorted(glob.glob(f"in/year=*/*/*.{kind}"))
    for inputs in [["in"], [f"in/*/*/*.{kind}"], ["in/**/*"], ["in/year=2024/day=*"], by_shell]:
        assert through(sieve, *inputs).to_pylist() == expected, inputs


def test_arguments_keep_their_order(sieve):
    for name, vector in zip("ab", APART, strict=True):
        pq.write_table(pa.table({"name": [name], "v": [vector]}), f"{name}.parquet")
    assert through(sieve, "b.parquet", "a.parquet")["name"].to_pylist() == ["b", "a"]


def test_struct_fields_are_matched_by_name(sieve):
    os.mkdir("in")
    pq.write_table(pa.table({"s": [[{"a": "a0", "b": "b0"}]], "v": APART[:1]}), "in/0.parquet")
    pq.write_table(pa.table({"s": [[{"b": "b1", "c": 1, "a": "a1"}]], "v": APART[1:]}), "in/1.parquet")
    assert through(sieve, "in")["s"].to_pylist() == [
        [{"a": "a0", "b": "b0", "c": None}],
        [{"a": "a1", "b": "b1", "c": 1}],
    ]


@pytest.mark.parametrize("columns", ["", "(x DOUBLE)"])
def test_statistics_do_not_hide_nan(sieve, columns):
    pq.write_table(pa.table({"x": [0.5, float("nan")]}), "in.parquet")
    create = f"CREATE EXTERNAL TABLE t {columns} STORED AS PARQUET LOCATION 'in.parquet';"
    for query, rows in [
        ("SELECT x FROM t", ["0.5", "NaN"]),
        ("SELECT x FROM t WHERE x > 1", ["NaN"]),
        ("SELECT x FROM t WHERE x <> 0.5", ["NaN"]),
        ("SELECT x FROM t ORDER BY x DESC LIMIT 1", ["NaN"]),
        ("SELECT count(*) FROM t WHERE x = 0.5", ["1"]),
    ]:
        for setting in ["", "SET datafusion.execution.parquet.pushdown_filters = true;"]:
            assert sieve.select(setting + create + query) == [(row,) for row in rows], setting + query


def test_a_row_group_with_no_statistics_keeps_its_values(sieve):
    texts = ["short", "long" * 2000]
    pq.write_table(pa.table({"text": texts, "v": APART}), "in.parquet", row_group_size=1)
    assert through(sieve, "in.parquet")["text"].to_pylist() == texts


def test_other_columns_still_prune_row_groups(sieve):
    pq.write_table(pa.table({"n": range(100), "x": [0.5] * 100}), "in.parquet", row_group_size=10)
    plan = sieve.run("-q", "-c", "EXPLAIN ANALYZE SELECT * FROM 'in.parquet' WHERE n = 5 AND x > 0").stdout
    assert "row_groups_pruned_statistics=10 total → 1 matched" in plan


def test_int96_keeps_its_range_or_its_precision(sieve):
    far = pa.array([datetime(9999, 12, 31), datetime(1, 1, 1)], pa.timestamp("us"))
    fine = pa.array([1, None], pa.timestamp("ns"))
    nested = pa.array([[{"at": datetime(9999, 12, 31)}], []])
    for columns in [{"far": far, "nested": nested}, {"fine": fine}, {"far": far, "fine": fine}]:
        rows = pa.table({**columns, "v": APART})
        pq.write_table(rows, "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
        read = through(sieve, "in.parquet")
        for name in columns:
            assert read[name].cast(rows[name].type) == rows[name], name


def test_a_zone_survives_a_change_of_unit(sieve):
    pq.write_table(pa.table({"at": pa.array([1, 2], pa.timestamp("s", "Asia/Tokyo")), "v": APART}), "in.parquet")
    assert through(sieve, "in.parquet")["at"] == pq.read_table("in.parquet")["at"]


@pytest.mark.parametrize("save", [pd.DataFrame.to_parquet, feather.write_feather])
@pytest.mark.parametrize("name", ["id", None])
def test_a_range_index_survives(sieve, save, name):
    frame = pd.DataFrame({"v": [APART[0], APART[0], APART[1]]}, index=pd.RangeIndex(10, 16, 2, name=name))
    save(frame, "in.data")
    index = through(sieve, "in.data").to_pandas().index
    assert (index.name, list(index)) == (name, [10, 14])


def test_shards_keep_features_categories_and_extension_types(sieve):
    os.mkdir("in")
    label = datasets.ClassLabel(names=["neg", "pos"])
    for at, vector in enumerate(APART):
        rows = datasets.Dataset.from_dict({"label": [at], "v": [vector]}).cast_column("label", label).data.table
        grade = pa.DictionaryArray.from_arrays(pa.array([2], pa.int8()), ["low", "mid", "high"], ordered=True)
        rows = rows.append_column("key", pa.array([bytes([at]) * 16], pa.uuid())).append_column("grade", grade)
        pq.write_table(rows, f"in/{at}.parquet")
    read = through(sieve, "in")
    assert datasets.Features.from_arrow_schema(read.select(["label"]).schema)["label"] == label
    assert read.schema.field("key").type == pa.uuid()
    assert list(read["grade"].to_pandas().cat.categories) == ["low", "mid", "high"]


@pytest.mark.parametrize("mark", ["|", ";", "\t", " | ", ", "])
def test_a_single_column_keeps_every_row(sieve, mark):
    cells = ["Home", f"About{mark}Acme", "", f"News{mark}Acme"]
    csv.write_csv(pa.table({"title": cells}), "quoted.csv")
    assert sieve.select("SELECT title FROM 'quoted.csv'") == [(cell,) for cell in cells]
    cells.remove("")
    Path("bare.csv").write_text("\n".join(["title", *cells]))
    assert sieve.select("SELECT title FROM 'bare.csv'") == [(cell,) for cell in cells]


def test_json_numbers_are_never_rounded(sieve):
    Path("in.jsonl").write_text(
        '{"wide": 123456789012345678901234567890, "odd": 9007199254740993, "s": {"h": 18446744073709551615}}\n'
        '{"wide": 1, "odd": 0.5, "s": {"h": 1}}\n'
    )
    assert sieve.select("SELECT wide, odd, s['h'] FROM 'in.jsonl'") == [
        ("123456789012345678901234567890", "9007199254740993", "18446744073709551615"),
        ("1", "0.5", "1"),
    ]


@pytest.mark.parametrize("kind", ["u1", "u2", ">u4", "u8", "i1", ">i2", "i4", "i8"])
def test_npy_has_every_integer_type(sieve, kind):
    limits = np.iinfo(kind)
    np.save("in.npy", np.array([[limits.min, limits.max]], kind))
    assert sieve.select("SELECT embedding[1], embedding[2] FROM 'in.npy'") == [(str(limits.min), str(limits.max))]


@pytest.mark.parametrize("kind", ["parquet", "arrow", "csv"])
def test_an_external_table_reads_by_name_and_lists_again(sieve, kind):
    os.mkdir("in")
    WRITERS[kind](pa.table({"a": ["a0"], "b": ["b0"]}), f"in/0.{kind}")
    WRITERS[kind](pa.table({"b": ["b1"], "a": ["a1"]}), f"in/1.{kind}")
    script = f"""CREATE EXTERNAL TABLE t STORED AS {kind} LOCATION 'in/'; SELECT count(*) FROM t;
        COPY (SELECT 'a2' a, 'b2' b) TO 'in/2.{kind}'; INSERT INTO t VALUES ('a3', 'b3');
        INSERT INTO 'in/' SELECT 'a4', 'b4'; SELECT string_agg(a, '' ORDER BY a) FROM t"""
    assert sieve.select(script)[-1] == ("a0a1a2a3a4",)
    if kind != "parquet":
        declared = f"CREATE EXTERNAL TABLE t (a TEXT, b TEXT) STORED AS {kind} LOCATION 'in/'; SELECT * FROM t"
        assert "to match columns by name" in sieve.refusal("-c", declared)


@pytest.mark.parametrize("rest", ["Home\n\nA | B\nC | D", "Home\nTop|Acme\nBest|2024", "Home\nA,B\nC,D"])
def test_values_of_a_single_column_are_not_taken_for_a_header(sieve, rest):
    Path("in.csv").write_text("page title\n" + rest)
    assert sieve.select("SELECT * FROM 'in.csv'") == [(line,) for line in rest.splitlines() if line]


def test_a_title_above_a_header_is_skipped_with_a_warning(sieve):
    Path("in.csv").write_text("Cities\n\nname;country\nOslo;Norway\n")
    done = sieve.run("--format", "csv", "-c", "SELECT country FROM 'in.csv'")
    assert "Norway" in done.stdout and "skipped what is above it" in done.stderr


def test_a_stream_from_before_the_marker_is_known_by_its_bytes(sieve):
    rows, options = pa.table({"n": [7]}), pa.ipc.IpcWriteOptions(use_legacy_format=True)
    with pa.ipc.new_stream("old.bin", rows.schema, options=options) as writer:
        writer.write_table(rows)
    assert sieve.select("SELECT n FROM 'old.bin'") == [("7",)]


@pytest.mark.parametrize("name", ["in.jsonl", "in.jsonl.gz"])
def test_one_json_file_keeps_its_order_and_its_line_numbers_on_several_cores(sieve, name):
    texts = [f'{at}\t"é"\n' + "a" * 400 for at in range(12_000)]
    frame = pd.DataFrame({"text": texts, "late": [1] * 11_000 + ["x"] * 1000})
    frame.to_json(name, orient="records", lines=True)
    cores = "SET datafusion.execution.target_partitions = 4"
    done = sieve.run("-c", f"{cores}; COPY (SELECT * FROM '{name}') TO 'out.parquet'")
    assert "from line 11001 on, 'late'" in done.stderr
    assert pq.read_table("out.parquet")["text"].to_pylist() == texts
