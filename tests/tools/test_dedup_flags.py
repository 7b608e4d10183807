"""The flags of `sieve dedup` that say how its input is to be read."""

import base64
import json
from pathlib import Path

import datasets
import numpy as np
import pandas as pd

VECTORS = np.random.default_rng(1).normal(size=(6, 64)).astype("f4")
VECTORS[2] = VECTORS[0]


def write_lines(path, rows):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))


def test_input_format_serves_the_input_and_a_reference_that_says_no_other(sieve):
    for name, rows in [("docs.dat", VECTORS), ("seen.dat", VECTORS[5:])]:
        np.column_stack([np.full(len(rows), 64, "<i4").view("<f4"), rows]).tofile(name)
    pd.DataFrame({"v": list(VECTORS[4:5])}).to_parquet("seen.parquet")
    references = ["--against", "seen.dat", "--against", "seen.parquet"]
    assert sieve.dedup("docs.dat", "--input-format", "fvecs", "--tau", 0.9, *references)["kept"] == 3
    assert "the formats are" in sieve.refusal("dedup", "docs.dat", "--input-format", "typo", "--tau", 0.9)


def test_split_picks_one_and_leaves_the_references_whole(sieve):
    splits = {"train": VECTORS[:5], "test": VECTORS[4:]}
    datasets.DatasetDict({name: datasets.Dataset.from_dict({"v": v}) for name, v in splits.items()}).save_to_disk("d")
    summary = sieve.dedup("d", "--split", "train", "--against", "d/test", "--tau", 0.9)
    assert (summary["rows"], summary["kept"]) == (5, 3)
    assert "--split takes one of" in sieve.refusal("dedup", "d", "--split", "typo", "--tau", 0.9)


def test_encoding_reads_quantised_vectors_and_leaves_them_as_they_are(sieve):
    for encoding, stored in [("uint8", (VECTORS * 20 + 128).astype("u1")), ("bits", np.packbits(VECTORS > 0, axis=1))]:
        np.save("in.npy", stored)
        sieve.dedup("in.npy", "--encoding", encoding, "--tau", 0.9, "--force", "-o", "o.npy")
        np.testing.assert_array_equal(np.load("o.npy"), np.delete(stored, 2, axis=0), strict=True)


def test_paths_and_capitals_name_columns(sieve):
    rows = [
        {"meta": {"key": f"k{at}", "lang": "en"}, "Quality": at, "body": {"data": [{"embedding": vector.tolist()}]}}
        for at, vector in enumerate(VECTORS)
    ]
    write_lines("in.jsonl", rows)
    columns = ["--column", "body.data[0].embedding", "--id", "meta.key", "--within", "meta.lang"]
    outputs = ["-o", "o.jsonl", "--duplicates", "d.parquet", "--report", "r.html"]
    sieve.dedup("in.jsonl", "--tau", 0.9, *columns, "--order-by", "Quality DESC", *outputs)
    assert [json.loads(line) for line in Path("o.jsonl").open()] == rows[1:]
    assert pd.read_parquet("d.parquet")[["Quality", "duplicate_of"]].values.tolist() == [[0, "k2"]]
    assert "kept k2" in sieve.report("r.html")


def test_encoded_vectors_are_in_neither_the_duplicates_nor_the_report(sieve):
    encoded = [base64.b64encode(vector.tobytes()).decode() for vector in VECTORS]
    write_lines("in.jsonl", [{"id": at, "text": f"row {at}", "embedding": text} for at, text in enumerate(encoded)])
    sieve.dedup("in.jsonl", "--tau", 0.9, "-o", "o.parquet", "--duplicates", "d.csv", "--report", "r.html")
    assert pd.read_parquet("o.parquet")["embedding"].tolist() == encoded[:2] + encoded[3:]
    assert list(pd.read_csv("d.csv")) == ["id", "text", "duplicate_of", "duplicate_similarity", "group_size"]
    assert "dropped 2row 2\n" in sieve.report("r.html")
