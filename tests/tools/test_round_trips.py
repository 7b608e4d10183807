"""Generated tables through every reader and writer, by `sieve dedup` and by COPY, value by value.

The oracle is what pyarrow or pylance reads from the input. SIEVE_LONG_TESTS=1 tries many more tables.
"""

import csv
import datetime
import decimal
import json
import os
import re
import shutil
from pathlib import Path

import lance
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from random_tables import Columns

IS_LONG = bool(os.environ.get("SIEVE_LONG_TESTS"))
INPUTS = ["arrow", "arrows", "parquet", "lance"]
OUTPUTS = ["arrow", "parquet", "lance", "jsonl", "csv"]
SHARDS, BATCHES, ROWS = 2, 2, 9
EVERY_TYPE = 0
types = pa.types
EXACT = {"parse_float": decimal.Decimal, "parse_int": decimal.Decimal}


def children(kind):
    if types.is_dictionary(kind):
        return [kind.value_type]
    return [kind.field(at).type for at in range(kind.num_fields)]


def contains(kind, wanted):
    return wanted(kind) or any(contains(child, wanted) for child in children(kind))


def write_input(batches, path):
    if path.endswith(".arrows"):
        with pa.ipc.new_stream(path, batches[0].schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
        return
    table = pa.Table.from_batches(batches)
    if path.endswith(".arrow"):
        with pa.ipc.new_file(path, table.schema, options=pa.ipc.IpcWriteOptions(unify_dictionaries=True)) as writer:
            writer.write_table(table)
    elif path.endswith(".parquet"):
        pq.write_table(table, path, row_group_size=ROWS)
    else:
        lance.write_dataset(table, path, mode="append" if os.path.exists(path) else "create")


def read(path):
    if path.endswith(".lance"):
        return lance.dataset(path).to_table()
    if path.endswith(".parquet"):
        file = pq.ParquetFile(path)
        return pa.concat_tables(file.read_row_group(at) for at in range(file.num_row_groups))
    opener = pa.ipc.open_stream if path.endswith(".arrows") else pa.ipc.open_file
    return opener(pa.py_buffer(Path(path).read_bytes())).read_all()


def is_held_by_the_real_tool(arrays, suffix):
    path = f"probe.{suffix}"
    try:
        write_input([pa.record_batch([array], ["c"]) for array in arrays], path)
        return comparable(read(path)["c"]) == comparable(pa.chunked_array(arrays))
    except BaseException as error:
        # pylance panics on some nested types, which Python sees as no ordinary exception.
        if isinstance(error, Exception) or type(error).__name__ == "PanicException":
            return False
        raise
    finally:
        shutil.rmtree(path, ignore_errors=True)


def generate(seed, suffix):
    """Writes the shards, and returns their paths. Every third row is a copy of the first."""
    columns = Columns(seed)
    makers = columns.one_of_each() if seed == EVERY_TYPE else [columns.nested(at % 4) for at in range(16)]
    made = {f"c{at}": [make(ROWS) for _ in range(SHARDS * BATCHES)] for at, make in enumerate(makers)}
    made = {name: arrays for name, arrays in made.items() if is_held_by_the_real_tool(arrays, suffix)}
    count = SHARDS * BATCHES * ROWS
    vectors = np.eye(count, dtype="f4")
    vectors[::3] = vectors[0]
    batches = []
    for at, start in enumerate(range(0, count, ROWS)):
        keys = {"id": range(start, start + ROWS), "v": list(vectors[start : start + ROWS])}
        batch = pa.record_batch({**keys, **{name: arrays[at] for name, arrays in made.items()}})
        batches.append(batch.replace_schema_metadata({"origin": "generated"}))
    paths = [f"in.{suffix}" if suffix == "lance" else f"in/{at}.{suffix}" for at in range(SHARDS)]
    for at, path in enumerate(paths):
        write_input(batches[at * BATCHES :][:BATCHES], path)
    return sorted(set(paths))


def comparable(column):
    """Values that are equal only if they are the same, and NaN to NaN."""

    def plain(value):
        if isinstance(value, dict):
            return {key: plain(member) for key, member in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return repr(float(value)) if isinstance(value, float | np.floating) else value

    return [plain(value) for value in column.to_pylist()]


def meaning(kind):
    """A type, but for how it is laid out in memory and the units that Parquet lacks."""
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return meaning(kind.value_type)
    name = re.sub(r"large_|_view|fixed_size_(?=list)", "", str(kind).split("<")[0] if children(kind) else str(kind))
    name = re.sub(r"(time\w+)\[s\b", r"\1[ms", name).replace("date64[ms]", "date32[day]")
    return re.sub(r"decimal\d+", "decimal", name), [meaning(child) for child in children(kind)]


def from_text(value, kind, is_item=False):
    """What a parsed JSON value or a CSV cell says, as `to_pylist` would give a value of `kind`."""
    if value is None:
        return None
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return from_text(value, kind.value_type)
    if types.is_struct(kind):
        return {field.name: from_text(value.get(field.name), field.type) for field in kind}
    if types.is_map(kind):
        return [(key, from_text(item, kind.item_type, True)) for key, item in value.items()]
    if children(kind):
        return [from_text(item, kind.value_type, True) for item in value]
    if types.is_floating(kind):
        return kind.to_pandas_dtype()(value)
    if kind == pa.json_():
        # JSON is written as JSON, but as a string where it is an item of a list or a map.
        return value if is_item else json.dumps(value, separators=(",", ":"), default=int)
    if kind == pa.uuid() or "binary" in str(kind):
        return pa.scalar(bytes.fromhex(value), kind).as_py()
    if types.is_time(kind):
        return datetime.time.fromisoformat(value)
    if types.is_duration(kind):
        sign, seconds = re.fullmatch(r"(-?)P(?:0D|T([\d.]+)S)", value).groups()
        return pd.Timedelta(int(decimal.Decimal(sign + (seconds or "0")) * 10**9))
    if types.is_interval(kind):
        number = lambda unit: decimal.Decimal((re.search(rf"(\S+) {unit}", value) or [0, 0])[1])  # noqa: E731
        return int(number("mons")), int(number("days")), int(number("secs") * 10**9)
    if types.is_temporal(kind):
        return pd.Timestamp(value).date() if types.is_date(kind) else pd.Timestamp(value)
    return value


def parse_cell(cell, kind):
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return parse_cell(cell, kind.value_type)
    is_json = children(kind) or kind == pa.json_() or types.is_integer(kind) or types.is_boolean(kind)
    if cell and is_json:
        return json.loads(cell.replace("inf,", "Infinity,").replace("inf]", "Infinity]"), **EXACT)
    return decimal.Decimal(cell) if cell and types.is_decimal(kind) else cell or None


class Listed(list):
    def to_pylist(self):
        return self


def ids_in(path):
    if path.endswith(".jsonl"):
        return [json.loads(line)["id"] for line in Path(path).read_bytes().splitlines()]
    if path.endswith(".csv"):
        return [int(row["id"]) for row in csv.DictReader(Path(path).open(newline=""))]
    return read(path)["id"].to_pylist()


def assert_same(path, right, is_exact):
    """`right` has the rows that `path` should, and if `is_exact` their very types."""
    if path.endswith(".jsonl"):
        rows = [json.loads(line, **EXACT) for line in Path(path).read_bytes().splitlines()]
    elif path.endswith(".csv"):
        cells = csv.DictReader(Path(path).open(newline=""))
        rows = [{field.name: parse_cell(row[field.name], field.type) for field in right.schema} for row in cells]
    else:
        seen = read(path)
        assert seen.column_names == right.column_names
        assert (seen.schema.metadata or {}).get(b"origin") == b"generated", "the metadata is lost"
    faults = []
    for field in right.schema:
        wanted = comparable(right[field.name])
        if path.endswith((".jsonl", ".csv")):
            values = comparable(Listed(from_text(row.get(field.name), field.type) for row in rows))
            # CSV writes an empty value as it writes a null.
            wanted = [None if path.endswith(".csv") and value in ("", b"") else value for value in wanted]
        else:
            values, kind = comparable(seen[field.name]), seen.schema.field(field.name).type
            if meaning(kind) != meaning(field.type) or (is_exact and kind != field.type):
                faults.append(f"{field.name}: {field.type} became {kind}")
        if values != wanted:
            difference = next((pair for pair in zip(wanted, values, strict=True) if pair[0] != pair[1]), None)
            faults.append(f"{field.name}: {field.type}: {difference}")
    assert not faults, "\n".join(faults)


def may_be_refused(kind, output):
    lacks = {
        "arrow": [],
        "parquet": [types.is_union, types.is_interval],
        "lance": [types.is_union, types.is_interval],
    }
    return any(contains(kind, lacked) for lacked in lacks.get(output, [types.is_union]))


def drop_column(paths, name):
    for path in paths:
        table = read(path).drop_columns(name)
        shutil.rmtree(path, ignore_errors=True)
        write_input(table.to_batches(), path)


def cases():
    if IS_LONG:
        return [(seed, source, output) for seed in range(6) for source in INPUTS for output in OUTPUTS]
    through_each_writer = [(seed, "arrows", output) for seed in [EVERY_TYPE, 1] for output in OUTPUTS]
    return through_each_writer + [(EVERY_TYPE, source, "arrow") for source in INPUTS if source != "arrows"]


@pytest.mark.parametrize("way", ["dedup", "copy"])
@pytest.mark.parametrize(("seed", "source", "output"), cases())
def test_every_value_survives_or_its_column_is_refused(sieve, seed, source, output, way):
    os.mkdir("in")
    paths, target = generate(seed, source), f"out.{output}"
    folder = paths[0] if source == "lance" else "in/"
    stored_as = "JSON" if output == "jsonl" else output.upper()
    copy = f"COPY (SELECT * FROM '{folder}' WHERE id = 0 OR id % 3 > 0) TO '{target}' STORED AS {stored_as}"
    command = ["dedup", folder, "--column", "v", "--tau", 0.9, "-o", target]
    while (done := sieve.attempt("--threads", 1, *(command if way == "dedup" else ["-c", copy]))).returncode:
        named = re.search(r"'(c\d+)'", done.stderr)
        assert named and "panicked" not in done.stderr, done.stderr
        assert may_be_refused(read(paths[0]).schema.field(named[1]).type, output), done.stderr
        assert not os.path.exists(target)
        drop_column(paths, named[1])
    whole = pa.concat_tables(map(read, paths))
    ids = ids_in(target)
    # COPY promises no order.
    assert (sorted(ids) if way == "copy" else ids) == [at for at in range(whole.num_rows) if at == 0 or at % 3]
    kept = [whole.slice(at, 1) for at in ids]
    # pyarrow restores fewer dictionaries from Parquet than we do.
    assert_same(target, pa.concat_tables(kept), is_exact=output == "arrow" and source != "parquet")


@pytest.mark.parametrize("way", ["dedup", "copy"])
@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("source", INPUTS if IS_LONG else ["arrows"])
def test_dictionaries_may_differ_between_batches_and_files(sieve, source, output, way):
    columns = Columns(1)
    nestings = [columns.list, columns.large_list, columns.fixed_list, columns.struct, columns.map]
    makers = [columns.categories(), *(nest(columns.categories()) for nest in nestings)]
    vectors = np.eye(400, dtype="f4")
    batches = []
    for start in range(0, len(vectors), 100):
        keys = {"id": range(start, start + 100), "v": list(vectors[start : start + 100])}
        batch = pa.record_batch({**keys, **{f"c{at}": make(100) for at, make in enumerate(makers)}})
        batches.append(batch.replace_schema_metadata({"origin": "generated"}))
    os.mkdir("in")
    # Only a stream can have another dictionary in each batch.
    count = 2 if source == "arrows" else 1
    for at in range(0, len(batches), count):
        write_input(batches[at : at + count], "in.lance" if source == "lance" else f"in/{at}.{source}")
    folder = "in.lance" if source == "lance" else "in/"
    target = f"out.{output}"
    copy = f"COPY (SELECT * FROM '{folder}') TO '{target}' STORED AS {output.removesuffix('l').upper()}"
    if way == "dedup":
        sieve.dedup(folder, "--column", "v", "--tau", 0.9, "-o", target)
    elif output == "arrow":
        assert "more categories than its keys can count" in sieve.refusal("-c", copy)
        return
    else:
        sieve.run("-c", copy)
    whole = pa.Table.from_batches(batches)
    ids = ids_in(target)
    # COPY promises no order.
    assert (sorted(ids) if way == "copy" else ids) == list(range(whole.num_rows))
    assert_same(target, pa.concat_tables(whole.slice(at, 1) for at in ids), is_exact=False)


def write_text_input(rows, path):
    with Path(path).open("w", newline="") as file:
        if path.endswith(".jsonl"):
            file.writelines(json.dumps(row) + "\n" for row in rows)
            return
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


@pytest.mark.parametrize("output", ["arrow", "parquet", "lance"] if IS_LONG else ["parquet"])
@pytest.mark.parametrize("source", ["jsonl", "csv"])
@pytest.mark.parametrize("seed", range(6 if IS_LONG else 1))
def test_every_value_of_a_text_file_survives(sieve, seed, source, output):
    columns, count = Columns(seed), 40
    makers = [columns.leaf(kind) for kind in [pa.bool_(), pa.int64(), pa.uint64(), pa.float64(), pa.string()]]
    if source == "jsonl":
        nest = lambda make: columns.random.choice([columns.list, columns.struct])(make)  # noqa: E731
        makers += [*map(nest, makers), *(nest(nest(make)) for make in makers)]
    table = pa.table({f"c{at}": make(count) for at, make in enumerate(makers)})
    rows = [{**row, "v": vector} for row, vector in zip(table.to_pylist(), np.eye(count).tolist(), strict=True)]
    write_text_input(rows[:25], f"0.{source}")
    write_text_input([*rows[25:], rows[0]], f"1.{source}")
    sieve.dedup(f"0.{source}", f"1.{source}", "--column", "v", "--tau", 0.9, "-o", f"o.{output}")
    seen = read(f"o.{output}")
    for name in table.column_names:
        values, wanted = comparable(seen[name]), comparable(table[name])
        if source == "csv":
            # A reader may leave a column as text, and an empty cell is a null.
            values, wanted = (["" if value is None else str(value) for value in side] for side in (values, wanted))
        assert values == wanted, f"{name}: {table[name].type} as {seen[name].type}"
