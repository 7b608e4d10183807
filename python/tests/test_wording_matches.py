"""`search` and `pairs` by wording."""

import pyarrow as pa
import pytest

import datafusion_sieve as sieve

PAGE = " ".join(f"word{at}" for at in range(24))
TEXTS = [PAGE, "something else entirely", PAGE.upper() + " and a few more", None, PAGE]


def rows(table):
    return [tuple(row.values()) for row in table.to_pylist()]


def test_pairs():
    assert rows(sieve.pairs(TEXTS, metric="jaccard")) == [(0, 2, 20 / 24), (0, 4, 1), (2, 4, 20 / 24)]
    assert rows(sieve.pairs(TEXTS, 0.85, metric="jaccard", ngram=1)) == [(0, 2, 24 / 28), (0, 4, 1), (2, 4, 24 / 28)]
    table = pa.table({"body": TEXTS, "kind": [1, 1, 1, 1, 2]})
    assert rows(sieve.pairs(table, text="body", metric="jaccard", within="kind")) == [(0, 2, 20 / 24)]
    assert rows(sieve.pairs(table, text="body", metric="identical")) == [(0, 4, 1)]
    with pytest.raises(ValueError, match="has a direction"):
        sieve.pairs(TEXTS, metric="containment")


def test_search():
    found = sieve.search(TEXTS, ["nothing", TEXTS[2]], k=2, metric="jaccard", window="exact")
    assert found.column_names == ["query", "match", "similarity", "rank"]
    assert rows(found) == [(1, 2, 1, 1), (1, 0, 20 / 24, 2)]
    questions = pa.table({"question": [TEXTS[2], PAGE]})
    leaks = sieve.search(questions, pa.table({"text": [PAGE]}), metric="containment", against_text="question")
    assert rows(leaks) == [(0, 1, 1, 1), (0, 0, 20 / 24, 2)]
