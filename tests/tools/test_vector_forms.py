"""The table functions find vectors in the forms that tools save, with no argument but the threshold."""

import base64
import json
from pathlib import Path

import lance
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lance.arrow import bfloat16_array
from pyarrow import feather

ROWS, LENGTH = 60, 32
VECTORS = np.random.default_rng(0).normal(size=(ROWS, LENGTH)).astype("f4")
VECTORS[40:] = VECTORS[:20] + 0.02 * VECTORS[40:]
VECTORS /= np.linalg.norm(VECTORS, axis=1, keepdims=True)
LISTS = VECTORS.tolist()
KEPT = [(str(row),) for row in range(40)]
OFFSET_BYTES = (np.round(VECTORS * 127) + 128).astype("u1")
PACKED_BITS = np.packbits(np.tile(VECTORS, 4) > 0, axis=1)
BFLOAT16 = (VECTORS.view("u4") >> 16).astype("<u2")
SPARK = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def as_bytes(matrix):
    return [row.tobytes() for row in matrix]


def as_base64(matrix):
    return [base64.b64encode(row).decode() for row in as_bytes(matrix)]


def as_text(template, separator):
    return [template % separator.join(map(str, row)) for row in VECTORS]


def spark_vector(row, numbers):
    if row % 2:
        return {"type": 1, "values": numbers}
    return {"type": 0, "size": LENGTH, "indices": list(range(1, LENGTH)), "values": numbers[1:]}


def table(embedding):
    """With columns that could be taken for vectors, and are not."""
    noise = np.random.default_rng(1)
    return pa.table(
        {
            "id": range(ROWS),
            "digest": [noise.bytes(16) for _ in range(ROWS)],
            "key": [noise.bytes(16).hex() for _ in range(ROWS)],
            "place": ["(40.7, -74.0)"] * ROWS,
            "embedding": embedding,
        }
    )


def kept(sieve, path, more=""):
    return sieve.select(f"SELECT id FROM deduplicate('{path}', tau => 0.8{more}) WHERE keep ORDER BY id")


FORMS = {
    "brackets": as_text("[%s]", ", "),
    "braces": as_text("{%s}", ","),
    "bare": as_text("%s", " "),
    "printed_by_numpy": [str(row) for row in VECTORS],
    "dictionary_of_text": pa.array(as_text("[%s]", ",")).dictionary_encode(),
    "base64": as_base64(VECTORS),
    "float16_bytes": as_bytes(VECTORS.astype("f2")),
    "float32_bytes": as_bytes(VECTORS),
    "float64_bytes": as_bytes(VECTORS.astype("f8")),
    "fixed_size_bytes": pa.array(as_bytes(VECTORS), pa.binary(4 * LENGTH)),
    "batch_axis": [[row] for row in LISTS],
    "column_vector": [[[number] for number in row] for row in LISTS],
    "struct": [{"model": "m", "values": row} for row in LISTS],
    "base64_in_a_list_of_structs": [{"data": [{"embedding": row}]} for row in as_base64(VECTORS)],
    "spark": pa.array([spark_vector(row, numbers) for row, numbers in enumerate(LISTS)], SPARK),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_is_found_and_goes_out_as_it_came(sieve, form):
    pq.write_table(table(FORMS[form]), "in.parquet", row_group_size=25)
    assert kept(sieve, "in.parquet") == KEPT
    sieve.dedup("in.parquet", "--tau", "0.8", "-o", "out.parquet")
    assert pq.read_table("out.parquet").to_pylist() == pq.read_table("in.parquet")[:40].to_pylist()


@pytest.mark.parametrize("kind", [pa.list_view, pa.large_list_view])
def test_list_views_in_any_order(sieve, kind):
    backwards = pa.array(LISTS[::-1], kind(pa.float32()))
    feather.write_feather(table(backwards.take(list(reversed(range(ROWS))))), "in.arrow", chunksize=25)
    assert kept(sieve, "in.arrow") == KEPT


def test_lance_bfloat16(sieve):
    vectors = pa.FixedSizeListArray.from_arrays(bfloat16_array(VECTORS.ravel().tolist()), LENGTH)
    lance.write_dataset(table(vectors), "in.lance")
    assert kept(sieve, "in.lance") == KEPT
    assert sieve.select("SELECT count(*) FROM vector_search('in.lance', embedding, 0.8)") == [("40",)]


def test_a_column_for_each_dimension(sieve):
    pd.DataFrame(VECTORS).add_prefix("emb_").rename_axis("id").reset_index().to_csv("in.csv", index=False)
    assert kept(sieve, "in.csv") == KEPT
    assert "emb_*" in sieve.run("-c", "SELECT count(*) FROM deduplicate('in.csv', tau => 0.8)").stderr


def test_a_batch_result_in_which_a_request_failed(sieve):
    responses = [{"body": {"data": [{"embedding": row}]}} for row in LISTS] + [None]
    lines = [json.dumps({"id": row, "response": response}) + "\n" for row, response in enumerate(responses)]
    Path("in.jsonl").write_text("".join(lines))
    assert kept(sieve, "in.jsonl") == [*KEPT, (str(ROWS),)]


@pytest.mark.parametrize(
    ("embedding", "encoding"),
    [
        (pa.array(list(OFFSET_BYTES)), "uint8"),
        (OFFSET_BYTES.tolist(), "uint8"),
        (as_bytes(OFFSET_BYTES), "uint8"),
        (pa.array(list(PACKED_BITS)), "bits"),
        (as_bytes(BFLOAT16), "bfloat16"),
        (as_base64(BFLOAT16), "bfloat16"),
    ],
)
def test_what_could_be_read_in_two_ways_needs_its_encoding(sieve, embedding, encoding):
    pq.write_table(table(embedding).drop_columns("digest"), "in.parquet")
    assert "`encoding`" in sieve.refusal("-c", "SELECT * FROM deduplicate('in.parquet', tau => 0.8)")
    assert kept(sieve, "in.parquet", f", encoding => '{encoding}'") == KEPT


def test_a_wrong_length_gives_its_file_and_row(sieve):
    Path("in").mkdir()
    pq.write_table(table(LISTS), "in/0.parquet")
    pq.write_table(table([*LISTS[:7], [1.0], *LISTS[8:]]), "in/1.parquet")
    message = sieve.refusal("-c", "SELECT * FROM deduplicate('in/', tau => 0.8)")
    assert "Row 7 of" in message and "1.parquet" in message
