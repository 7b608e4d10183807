"""A Hugging Face folder comes back as one that `datasets` opens. Nothing here asks the hub."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import yaml

os.environ["HF_HUB_OFFLINE"] = os.environ["HF_DATASETS_OFFLINE"] = "1"

import datasets

VECTORS = np.eye(8).tolist()
DEDUP = ("--tau", 0.99, "--window", "exact")
LABEL = datasets.ClassLabel(names=["no", "yes"])

CARD = """---
language:
- "no"
dataset_info:
- config_name: '2024-01-31'
  features:
  - name: id
    dtype: int64
  - name: label
    dtype:
      class_label:
        names:
          '0': 'no'
          '1': 'yes'
  - name: v
    list: float64
  splits:
  - {name: train, num_bytes: 600.0, num_examples: 6}
  - {name: validation, num_bytes: 100, num_examples: 1}
  - {name: test, num_bytes: 200, num_examples: 2}
  download_size: 1
  dataset_size: 900
- config_name: other
  splits:
  - {name: train, num_bytes: 100, num_examples: 1}
configs:
- config_name: '2024-01-31'
  default: true
  data_files:
  - split: train
    path: data/train-*
  - split: validation
    path:
    - data/validation-*
  - split: test
    path: data/test-*
- config_name: other
  data_files: other/*
---

# A card

--- and its text.
"""


def rows(first_id, directions):
    ids = range(first_id, first_id + len(directions))
    columns = {"id": ids, "label": [at % 2 for at in ids], "v": [VECTORS[at] for at in directions]}
    return datasets.Dataset.from_dict(columns).cast_column("label", LABEL)


def ids(splits):
    return {name: list(split["id"]) for name, split in splits.items()}


def load(folder):
    return datasets.load_dataset(folder, cache_dir="cache")


@pytest.mark.parametrize("extension", ["parquet", "jsonl"])
def test_a_repository_has_the_splits_and_counts_that_were_written(sieve, extension):
    shards = {
        "data/train-00000-of-00003": rows(0, [0, 1, 0]),
        "data/train-00001-of-00003": rows(3, [1]),
        "data/train-00002-of-00003": rows(4, [2, 3]),
        "data/validation-00000-of-00001": rows(6, [2]),
        "data/test-00000-of-00001": rows(7, [3, 4]),
        "other/train-00000-of-00001": rows(9, [5]),
    }
    for name, shard in shards.items():
        Path("repo", name).parent.mkdir(parents=True, exist_ok=True)
        (shard.to_parquet if extension == "parquet" else shard.to_json)(f"repo/{name}.{extension}")
    Path("repo/README.md").write_text(CARD)

    assert "'validation' has no rows left" in sieve.run("dedup", "repo", *DEDUP, "-o", "clean/").stderr
    clean = load("clean")
    assert ids(clean) == {"train": [0, 1, 4, 5], "test": [8]} and clean["train"].features["label"] == LABEL
    _, header, body = Path("clean/README.md").read_text().split("---\n", 2)
    header = yaml.safe_load(header)
    assert body == CARD.split("---\n", 2)[2] and header["language"] == ["no"]
    [info] = header["dataset_info"]
    assert info["config_name"] == "2024-01-31" and info["dataset_size"] == 500
    assert info["splits"][0] == {"name": "train", "num_bytes": 400, "num_examples": 4}
    stored = sum(path.stat().st_size for path in Path("clean/data").iterdir() if "validation" not in path.name)
    assert info["download_size"] == stored

    sieve.dedup("repo", *DEDUP, "--split", "test", "-o", "marked/", "--mark")
    marked = load("marked")
    assert ids(marked) == {"test": [7, 8]} and list(marked["test"]["keep"]) == [True, True]


def test_a_saved_dataset_is_loaded_from_disk_again(sieve):
    rows(0, [0, 1, 0, 1, 2, 0]).to_parquet("train.parquet")
    rows(6, [2, 3]).to_parquet("test.parquet")
    files = {"train": "train.parquet", "test": "test.parquet"}
    saved = datasets.DatasetDict(datasets.Dataset.from_parquet(files, cache_dir="cache"))
    saved.save_to_disk("saved", num_shards={"train": 3, "test": 1})
    datasets.load_from_disk("saved").map(lambda row: row)

    sieve.dedup("saved", *DEDUP, "-o", "clean/")
    clean = datasets.load_from_disk("clean")
    assert ids(clean) == {"train": [0, 1, 4], "test": [7]} and clean["test"].features == saved["test"].features
    assert {name: split.num_examples for name, split in clean["test"].info.splits.items()} == {"train": 3, "test": 1}
    states = [json.loads(Path(folder, "train/state.json").read_text()) for folder in ("saved", "clean")]
    assert states[0]["_fingerprint"] != states[1]["_fingerprint"]
    assert states[0]["_data_files"] == states[1]["_data_files"]

    sieve.dedup("clean", *DEDUP, "--split", "train", "-o", "again/", "--mark")
    again = datasets.load_from_disk("again")
    assert ids(again) == {"train": [0, 1, 4]} and again["train"].features["label"] == LABEL
    assert list(again["train"]["group_size"]) == [1, 1, 1]

    sieve.dedup("saved/train", *DEDUP, "-o", "one/")
    assert list(datasets.load_from_disk("one")["id"]) == [0, 1, 4]
