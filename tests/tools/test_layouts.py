"""Six rows, saved as the real tools save them, always give the same result.

Row 12 is a copy of row 10 and row 15 nearly one of row 13.
"""

import gzip
import json
import shutil
import struct
import zipfile
from pathlib import Path

import datasets
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather
from safetensors.numpy import save_file

datasets.disable_progress_bars()

IDS = [10, 11, 12, 13, 14, 15]
TEXTS = ["The cat sat.", 'Café, "au lait"', "The cat sat!", "C:\\new, rose", "東京 007", "Prices went up"]
KEPT = [0, 1, 3, 4]
VECTORS = np.random.default_rng(1).normal(size=(6, 16)).astype(np.float32)
VECTORS[2], VECTORS[5] = VECTORS[0], VECTORS[3] + 0.02 * VECTORS[5]
LISTS = VECTORS.tolist()
SMALL = np.round(VECTORS * 30)


def table(**columns):
    return pa.table({"id": IDS, "text": TEXTS, "embedding": pa.array(LISTS, pa.list_(pa.float32())), **columns})


def frame(**columns):
    return pd.DataFrame({"id": IDS, "text": TEXTS, "embedding": LISTS, **columns})


def records(**columns):
    return (
        frame().assign(**{name: pd.Series(values, dtype=object) for name, values in columns.items()}).to_dict("records")
    )


def dataset():
    rows = datasets.Dataset(table(label=[0, 1, 0, 1, 1, 1]))
    return rows.cast_column("label", datasets.ClassLabel(names=["neg", "pos"]))


def lines(values):
    return "".join(json.dumps(value) + "\n" for value in values)


def folder(files):
    """A writer of a folder. Each file is text, an array, a table, or a function that takes its path."""

    def write(root):
        for name, content in files().items():
            path = root / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, str):
                path.write_text(content)
            elif isinstance(content, np.ndarray):
                np.save(path, content)
            elif isinstance(content, pa.Table):
                (pq.write_table if path.suffix != ".arrow" else feather.write_feather)(content, path)
            else:
                content(path)

    return write


def csv_of(rows):
    return rows.to_csv(index=False)


def spark_csv(path):
    quoted = ['"' + text.replace('"', '\\"') + '"' for text in TEXTS]
    path.write_text(
        "id,text,embedding\n" + "".join(f'{i},{t},"{v}"\n' for i, t, v in zip(IDS, quoted, LISTS, strict=True))
    )


def saved_with_a_cache(path):
    dataset().save_to_disk(path, num_shards=2)
    shutil.copy(next(path.glob("data-*")), path / "cache-1f.arrow")


def appended(path):
    with path.open("wb") as file:
        np.save(file, VECTORS[:3])
        np.save(file, VECTORS[3:])


def zipped_shards(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("10.jsonl", lines(records()[3:]))
        archive.writestr("9.jsonl", lines(records()[:3]))


CARD = """---
configs:
- config_name: default
  data_files:
  - split: train
    path: main/a-*
- config_name: other
  data_files: other/*
---
"""

# Those that have the ids and the texts.
TABLES = {
    "saved": saved_with_a_cache,
    "saved_dict": lambda p: datasets.DatasetDict(
        train=dataset().select(range(4)), test=dataset().select([4, 5])
    ).save_to_disk(p),
    "hub": folder(
        lambda: {
            "README.md": "# Six rows",
            "data/train-00000-of-00001.parquet": table()[:4],
            "data/test-00000-of-00001.parquet": table()[4:],
        }
    ),
    "hub_configs": folder(lambda: {"README.md": CARD, "main/a-0.parquet": table(), "other/0.parquet": table()}),
    "polars_partitions": lambda p: pl.DataFrame(table(day=[1, 1, 1, 2, 2, 2])).write_parquet(p, partition_by="day"),
    "side_files": folder(
        lambda: {
            "0.parquet": table(),
            "config.json": '{\n "model": "six",\n "mean": [0.5, 0.5]\n}',
            "stats.csv": "rows\n6\n",
            "notes.txt": "Six rows",
            "broken.json": "{// settings",
        }
    ),
    "json_beside_config": folder(lambda: {"data.json": json.dumps(records()), "config.json": '{"id": "run"}'}),
    "file_per_object": folder(lambda: {f"{row['id']}.json": json.dumps(row, indent=1) for row in records()}),
    "float_widths": folder(lambda: {"0.parquet": table()[:3], "1.parquet": table(embedding=LISTS)[3:]}),
    "integer_then_float": folder(
        lambda: {"0.parquet": table(n=[1] * 6)[:3], "1.parquet": table(n=[1.5, None] * 3)[3:]}
    ),
    "blank_then_text": folder(
        lambda: {"0.parquet": table(n=pa.nulls(6, pa.float64()))[:3], "1.parquet": table(n=["a"] * 6)[3:]}
    ),
    "arrow_reordered": folder(lambda: {"0.arrow": table()[:3], "1.arrow": table()[3:].select([2, 1, 0])}),
    "csv_added_column": folder(lambda: {"0.csv": csv_of(frame()[:3]), "1.csv": csv_of(frame(n=1)[3:])}),
    "empty_shards": folder(
        lambda: {"0.parquet": pa.table({"id": pa.array([], pa.string())}), "1.parquet": table(), "2.part": ""}
    ),
    "hive_names": folder(lambda: {"000000_0": table()[:3], "000001_0": table()[3:]}),
    "npy_beside_csv": folder(lambda: {"v.npy": VECTORS, "meta.csv": csv_of(frame()[["id", "text"]])}),
    "npy_shards_beside_jsonl": folder(
        lambda: {
            "0.npy": VECTORS[:2],
            "1.npy": VECTORS[2:],
            "rows.jsonl": frame()[["id", "text"]].to_json(orient="records", lines=True),
        }
    ),
    "npy_beside_npy": folder(lambda: {"v.npy": VECTORS, "id.npy": np.array(IDS), "text.npy": np.array(TEXTS)}),
    "docs.npz": lambda p: np.savez(p, id=IDS, text=TEXTS, embeddings=VECTORS, model="six"),
    "packed.npz": lambda p: np.savez_compressed(p, id=IDS, text=TEXTS, v=np.asfortranarray(VECTORS)),
    "spark.csv": spark_csv,
    "unquoted.tsv": lambda p: p.write_text(
        "id\ttext\tembedding\tq\n"
        + "".join(f'{i}\t{t}\t{v}\t"a" b\n' for i, t, v in zip(IDS, TEXTS, LISTS, strict=True))
    ),
    **{
        f"{orient}.json": lambda p, orient=orient: frame().to_json(p, orient=orient)
        for orient in ["records", "columns", "index", "split", "table"]
    },
    "indented.json": lambda p: p.write_text(json.dumps(records(), indent=2)),
    "lists.json": lambda p: p.write_text(json.dumps(frame().to_dict("list"))),
    "response.json": lambda p: p.write_text(json.dumps({"object": "list", "data": records()})),
    "duckdb.json": lambda p: duckdb.from_arrow(table()).query("t", f"COPY t TO '{p}' (ARRAY true)"),
    "nan.jsonl": lambda p: p.write_text(lines(records(score=[1.5, float("nan"), float("-inf")] * 2))),
    "mixed.jsonl": lambda p: p.write_text(lines(records(tags=[["a"], {"k": 1}, 2] * 2, meta=[{}] * 6))),
    "surrogate.jsonl": lambda p: p.write_text(lines(records(cut=["a\ud83d"] * 6))),
    "docs.parquet.gzip": lambda p: frame().to_parquet(p, compression="gzip"),
    "docs.csv.zip": lambda p: frame().to_csv(p, index=False),
    "shards.zip": zipped_shards,
    "parquet.bin": lambda p: pq.write_table(table(), p),
    "lines.gz": lambda p: p.write_bytes(gzip.compress(lines(records()).encode())),
}

# Those that have only the vectors.
MATRICES = {
    "savetxt.txt": lambda p: np.savetxt(p, VECTORS, header="a comment"),
    "savetxt.csv": lambda p: np.savetxt(p, VECTORS, delimiter=","),
    "words.vec": lambda p: p.write_text(
        "6 16\n" + "".join(f"w{i} {' '.join(map(str, v))}\n" for i, v in zip(IDS, LISTS, strict=True))
    ),
    "bare.jsonl": lambda p: p.write_text(lines(LISTS)),
    "bare.json": lambda p: p.write_text(json.dumps(LISTS)),
    "by_id.json": lambda p: p.write_text(json.dumps(dict(zip(IDS, LISTS, strict=True)))),
    "values.json": lambda p: frame().to_json(p, orient="values"),
    "bfloat16.npy": lambda p: np.save(p, (VECTORS.view(np.uint32) >> 16).astype("<u2").view("V2")),
    "batch_axis.npy": lambda p: np.save(p, VECTORS[:, None]),
    "appended.npy": appended,
    "file_per_row": folder(lambda: {f"{i}.npy": vector for i, vector in zip(IDS, VECTORS, strict=True)}),
    "v.safetensors": lambda p: save_file({"embeddings": VECTORS, "ids": np.array(IDS)}, str(p)),
    "v.fvecs": lambda p: p.write_bytes(b"".join(struct.pack("<i16f", 16, *v) for v in LISTS)),
    "v.ivecs": lambda p: np.insert(SMALL.astype("<i4"), 0, 16, axis=1).tofile(p),
    "v.fbin": lambda p: p.write_bytes(struct.pack("<2i", 6, 16) + VECTORS.tobytes()),
    "v.i8bin": lambda p: p.write_bytes(struct.pack("<2i", 6, 16) + SMALL.astype("i1").tobytes()),
}


def huge_tensor(path):
    header = json.dumps({"v": {"dtype": "F32", "shape": [2**40, 16], "data_offsets": [0, 2**46]}}).encode()
    path.write_bytes(struct.pack("<Q", len(header)) + header)


def flipped_bit(path):
    np.savez(path, v=VECTORS)
    data = bytearray(path.read_bytes())
    data[300] ^= 1
    path.write_bytes(data)


REFUSED = {
    "docs.pkl": (lambda p: frame().to_pickle(p), "never opened"),
    "docs.orc": (lambda p: frame().to_orc(p), "an ORC file"),
    "objects.npy": (lambda p: np.save(p, frame()["embedding"].to_numpy()), "numpy.stack"),
    "raw.npy": (VECTORS.tofile, "no header"),
    "raw.bin": (VECTORS.tofile, "--input-format"),
    "short.fvecs": (lambda p: p.write_bytes(struct.pack("<i15f", 16, *LISTS[0][:15])), "whole vectors of length 16"),
    "huge.safetensors": (huge_tensor, "does not fit its bytes"),
    "flipped.npz": (flipped_bit, "damaged"),
    "uneven.npz": (lambda p: np.savez(p, train=VECTORS, test=VECTORS[:2]), "--split"),
    "cut.jsonl": (lambda p: p.write_text(lines(records())[:-9]), "cut.jsonl, line 6: not valid JSON in 'embedding'"),
    "cut.json": (lambda p: p.write_text(json.dumps(records())[:-1]), "cut short"),
    "open.csv": (lambda p: p.write_text('v,text\n[1],"a\n[2],b\n'), "line 2: a quote is not closed"),
    "types": (
        folder(lambda: {"0.parquet": table(), "1.parquet": table(id=TEXTS)}),
        "'id' is Int64 in types/0.parquet but Utf8 in types/1.parquet",
    ),
    "rounded": (folder(lambda: {"0.parquet": table(n=[2**53 + 1] * 6), "1.parquet": table(n=[0.5] * 6)}), "too large"),
    "counts": (folder(lambda: {"v.npy": VECTORS, "ids.npy": np.array(IDS[:5])}), "has 6 rows but its metadata"),
    "copies": (folder(lambda: {"a.parquet": table(), "a.csv": csv_of(frame())}), "several formats"),
    "delta": (folder(lambda: {"day=1/0.parquet": table(), "_delta_log/0.json": "{}"}), "Delta"),
    "iceberg": (folder(lambda: {"data/0.parquet": table(), "metadata/v1.metadata.json": "{}"}), "Iceberg"),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_keeps_its_ids_and_texts(sieve, name):
    TABLES[name](Path(name))
    sieve.dedup(name, "--tau", "0.9", "-o", "out.parquet")
    kept = pq.read_table("out.parquet")
    assert kept["id"].to_pylist() == [IDS[at] for at in KEPT]
    assert kept["text"].to_pylist() == [TEXTS[at] for at in KEPT]


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_keeps_its_rows(sieve, name):
    MATRICES[name](Path(name))
    rows = sieve.select(f"SELECT keep FROM deduplicate('./{name}', tau => 0.9)")
    assert rows == [(str(at in KEPT).lower(),) for at in range(6)]


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_cause(sieve, name):
    write, cause = REFUSED[name]
    write(Path(name))
    assert cause in sieve.refusal("dedup", name, "--tau", "0.9", "-o", "out.parquet")


def test_warnings_name_the_splits_and_the_files_left_out(sieve):
    TABLES["hub"](Path("hub"))
    warnings = sieve.run("dedup", "hub", "--tau", "0.9").stderr
    assert "splits train, test" in warnings and "left out hub/README.md" in warnings
