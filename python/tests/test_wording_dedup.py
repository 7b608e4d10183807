"""`dedup` by wording, on the kinds of data that Python holds."""

import pandas as pd
import pyarrow as pa
import pytest

import datafusion_sieve as sieve

PAGE = " ".join(f"word{at}" for at in range(60))
TEXTS = [PAGE, "something else entirely", PAGE.upper() + " more", None, PAGE[:200]]


def test_a_list_of_texts_needs_no_model():
    result = sieve.dedup(TEXTS, metric="jaccard")
    assert result.kept == [TEXTS[at] for at in (0, 1, 3, 4)]
    assert result.duplicates["duplicate_similarity"].to_pylist() == [56 / 57]
    assert result.at(0.99).keep.all() and "texts" not in result.summary and "word0" in result._repr_html_()
    assert sieve.dedup(TEXTS, 0.4, metric="jaccard", ngram=2).kept == [TEXTS[at] for at in (0, 1, 3)]


def test_a_frame_of_conversations_is_checked_against_benchmarks():
    chats = pd.DataFrame({"messages": [[{"role": "user", "content": text}] for text in TEXTS]})
    benchmarks = [pa.table({"question": ["no such text is in any row"]}), ["word50 word51 word52 word53 word54"]]
    options = {"text": "messages", "role": "user", "against": benchmarks, "against_text": "question"}
    result = sieve.dedup(chats, metric="containment", **options)
    assert result.kept.index.tolist() == [1, 3, 4]
    assert result.duplicates["duplicate_of_position"].to_pylist() == [0, 0]


def test_identical_values_are_confirmed_by_other_columns():
    frame = pd.DataFrame({"key": [1, 1, 1, 2], "Day": [1, 9, 2, 2]})
    assert sieve.dedup(frame, metric="identical", column="key", confirm="b.day - a.day < 3").kept.Day.tolist() == [
        1,
        9,
        2,
    ]
    with pytest.raises(ValueError, match="`confirm` must be true or false"):
        sieve.dedup(frame, metric="identical", column="key", confirm="a.day")


def test_a_result_gives_its_rows_after_its_files_are_gone(tmp_path):
    path = tmp_path / "docs.parquet"
    pd.DataFrame({"text": TEXTS, "other": range(5)}).to_parquet(path)
    result = sieve.dedup(path, metric="jaccard", text="text")
    path.unlink()
    assert pa.table(result.kept)["other"].to_pylist() == [0, 1, 3, 4]
