"""Precision and recall at several thresholds, on the pairs of the STS Benchmark (Cer et al., 2017).

People scored each pair from 0 to 5, and 4 or more counts as a duplicate here. The data has licences of its own, so
it is not in this repository: give data/stsb-en-test.csv of github.com/PhilipMay/stsb-multi-mt.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from harness import SCRATCH, Script, markdown, unit
from text_models import MINILM, POTION, OnnxMiniLM, static_model

THRESHOLDS = (0.7, 0.8, 0.85, 0.9, 0.95)
DUPLICATE_SCORE = 4


def similarities(model: str, left: list[str], right: list[str]) -> np.ndarray:
    if model == "onnxruntime":
        vectors = unit(OnnxMiniLM().embed(left + right))
        return (vectors[: len(left)] * vectors[len(left) :]).sum(1)
    pairs, name = SCRATCH / "labelled-pairs.parquet", static_model(model).replace("'", "''")
    pq.write_table(pa.table({"id": np.arange(len(left)), "a": left, "b": right}), pairs)
    script = Script()
    script.collect(f"SELECT id, cosine_similarity(embed(a, '{name}'), embed(b, '{name}')) AS score FROM '{pairs}'")
    found = script.save()
    script.run()
    return pq.read_table(found).sort_by("id")["score"].to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path, help="a CSV file of sentence, sentence, score, with no header")
    parser.add_argument(
        "models",
        nargs="*",
        default=[POTION, MINILM],
        help="folders or hub names; 'distilled' for a static model made from MiniLM; 'onnxruntime' for MiniLM run by it",
    )
    arguments = parser.parse_args()
    with arguments.pairs.open(newline="", encoding="utf-8") as file:
        left, right, scores = map(list, zip(*csv.reader(file), strict=True))
    grades = np.array(scores, float)
    is_duplicate = grades >= DUPLICATE_SCORE
    print(f"{len(grades):,} pairs, {is_duplicate.sum():,} of them duplicates\n")
    for model in arguments.models:
        found, rows = similarities(model, left, right), []
        for tau in THRESHOLDS:
            matches = found >= tau
            hits, count = (matches & is_duplicate).sum(), max(matches.sum(), 1)
            shares = (hits / count, hits / is_duplicate.sum(), (grades[matches] < 3).sum() / count)
            rows.append((tau, matches.sum(), *(f"{share:.0%}" for share in shares)))
        print(markdown((f"{model}: tau", "Pairs matched", "Precision", "Recall", "Matches scored under 3"), rows))


if __name__ == "__main__":
    main()
