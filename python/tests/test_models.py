"""Texts and other objects, with a model by name and with the caller's own."""

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from models import static_model
from oracle import greedy, similarities

import datafusion_sieve as sieve

TEXTS = [
    "The cat sat on the mat.",
    "Stock markets fell sharply on Monday.",
    "the CAT sat on the mat.",
    "How to bake sourdough bread",
    "Stock markets fell sharply on Monday.",
    "On Monday, stock markets fell sharply.",
]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    static_model(folder)
    return folder


def test_embed_takes_any_column_of_strings(model):
    matrix = sieve.embed(TEXTS, model)
    assert matrix.dtype == np.float32 and len(matrix) == 6 and np.array_equal(matrix[1], matrix[4])
    for texts in (pd.Series(TEXTS), pl.Series(TEXTS), np.array(TEXTS), iter(TEXTS)):
        assert np.array_equal(sieve.embed(texts, model), matrix)
    assert np.array_equal(sieve.embed([None, TEXTS[0]], model), [0 * matrix[0], matrix[0]])
    with pytest.raises(TypeError, match="`texts`"):
        sieve.embed("one text", model)


def test_texts_of_each_kind_give_the_rows_of_their_vectors(model, tmp_path):
    keep = greedy(sieve.embed(TEXTS, model))
    assert keep.tolist() == [True, True, False, True, False, False]
    assert sieve.dedup(TEXTS, model=model).kept == [TEXTS[at] for at in (0, 1, 3)]
    frame = pd.DataFrame({"body": TEXTS})
    frame.to_json(tmp_path / "docs.jsonl", orient="records", lines=True)
    for data in (frame, frame.to_dict("records"), datasets.Dataset.from_pandas(frame), tmp_path / "docs.jsonl"):
        result = sieve.dedup(data, text="body", model=model)
        assert np.array_equal(result.keep, keep) and result.summary["tau"] == 0.9
    assert result.kept.schema.names == ["body"]
    assert sieve.dedup(frame, text="body", model=model, against=TEXTS[:1]).kept.index.tolist() == [1, 3]


def test_search_and_pairs_take_texts(model):
    scores = similarities(*[sieve.embed(TEXTS, model)] * 2)
    found = sieve.pairs(TEXTS, model=model)
    assert np.array_equal(np.c_[found["a"], found["b"]], np.argwhere(np.triu(scores >= 0.9, 1)))
    assert sieve.search(TEXTS, [TEXTS[4]], model=model)["match"].to_pylist() == [1, 4, 5]


def test_missing_and_empty_texts_are_kept_and_unknown_copies_are_not(model):
    texts = ["🙂🙂", None, "", "🙂🙂", None, "", "🚀", "half \ud83d"]
    with pytest.warns(sieve.SieveWarning):
        assert sieve.dedup(texts, model=model).keep.tolist() == [True, True, True, False, True, True, True, True]


def test_undecodable_texts_are_not_copies_of_each_other(model):
    texts = [text.encode("cp1251").decode(errors="surrogateescape") for text in ("привет мир", "погода миф")]
    with pytest.warns(sieve.SieveWarning, match="not valid Unicode"):
        assert sieve.dedup(texts, model=model).kept == sieve.dedup(texts, model=ByFirstLetter()).kept == texts


def test_a_column_of_a_data_set_is_a_list_of_texts(model):
    rows = datasets.Dataset.from_dict({"body": TEXTS}).select([5, 0, 1, 2])
    for column in (rows["body"], rows.to_iterable_dataset()["body"]):
        assert sieve.dedup(column, model=model).kept == [TEXTS[5], TEXTS[0]]
        assert sieve.dedup(TEXTS, model=model, against=[column]).kept == [TEXTS[3]]


def test_a_list_of_strings_is_texts_even_if_they_read_as_vectors(model, monkeypatch):
    monkeypatch.setattr(sieve._native, "__default_model__", str(model))
    assert sieve.dedup(["1 2 3 4 5 6 7 8", "2 4 6 8 10 12 14 16"], 0.9).keep.all()


@pytest.mark.parametrize("labels", [[[3], [7]], [[48.8, 2.3], [52.5, 13.4]]])
def test_text_that_is_passed_over_for_vectors_is_warned_of(labels):
    with pytest.warns(sieve.SieveWarning, match="'labels'.*`model`"):
        sieve.dedup(pa.table({"body": TEXTS[:2], "labels": labels}), 0.9, text="body")


class ByFirstLetter:
    def __init__(self):
        self.seen = []

    def encode(self, items):
        self.seen += items
        return np.eye(128)[[ord(str(item)[0]) for item in items]]


def test_the_callers_model_sees_each_text_once():
    model = ByFirstLetter()
    assert sieve.dedup(["ab", "cd", "ab", "az"], model=model).kept == ["ab", "cd"]
    assert sorted(model.seen) == ["ab", "az", "cd"]


def test_the_callers_model_may_take_objects_such_as_images():
    images = [range(1), None, slice(1), range(2)]
    assert sieve.dedup(images, 0.9, model=ByFirstLetter()).kept == images[:3]
    frame = pd.DataFrame({"n": range(4), "image": images})
    assert sieve.dedup(frame, 0.9, text="image", model=ByFirstLetter()).kept.n.tolist() == [0, 1, 2]


@pytest.mark.parametrize("metric", ["jaccard", "identical"])
def test_objects_are_not_embedded_for_a_metric_of_wording(metric):
    with pytest.raises(ValueError, match="uses no model"):
        sieve.dedup([range(1), range(2)], metric=metric, model=ByFirstLetter())


def test_what_the_callers_model_raises_comes_through():
    class Broken:
        def encode(self, texts):
            raise KeyError("no device")

    with pytest.raises(KeyError, match="no device"):
        sieve.dedup(["a"], model=Broken())
