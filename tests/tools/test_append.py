"""`--append` on the real tools' files and indexes, and searches by the codes of pylance's indexes."""

import json
from pathlib import Path

import datafusion_sieve
import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from models import static_model, static_vectors

DAILY = ("--against", "corpus.lance", "--append")


def table(values, first_id=0):
    vectors = pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), values.shape[1])
    return pa.table({"id": first_id + np.arange(len(values)), "embedding": vectors})


def normal(count, seed=0, dimension=32):
    return np.random.default_rng(seed).standard_normal((count, dimension), np.float32)


def lines(path, rows):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def stored(*columns):
    return lance.dataset("corpus.lance").to_table(columns=list(columns) or None).to_pydict()


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("kind", ["IVF_RQ", "IVF_FLAT"])
def test_the_codes_of_pylances_indexes_lose_no_match(sieve, kind, dtype):
    base = (normal(1200) + 1).astype(dtype)
    queries = (base[:200] + np.linspace(0.3, 0.6, 200)[:, None] * normal(200, 1)).astype(dtype)
    dataset = lance.write_dataset(table(base[:1100]), "corpus.lance")
    dataset.create_index("embedding", kind, metric="cosine", num_partitions=6, num_bits=5)
    lance.write_dataset(table(base[1100:], 1100), "corpus.lance", mode="append").optimize.optimize_indices()
    pq.write_table(table(queries), "q.parquet")
    call = "vector_search('corpus.lance', (SELECT * FROM 'q.parquet'), 0.95, NULL, 'exact')"
    search = f"SELECT query_id, match_id FROM {call}"
    a, b = (v.astype(float) / np.linalg.norm(v.astype(float), axis=1, keepdims=True) for v in (queries, base))
    expected = {(str(q), str(r)) for q, r in zip(*np.nonzero(a @ b.T >= 0.95), strict=True)}
    assert set(sieve.select(f"SET sieve.read_from = 'index'; {search}")) == expected and 50 < len(expected) < 190
    plan = sieve.run("-c", f"SET sieve.read_from = 'index'; EXPLAIN ANALYZE {search}").stdout
    assert "queries_by_codes=200" in plan and "rows_scanned=0" in plan


@pytest.mark.parametrize("stable_ids", [False, True])
def test_vectors_that_were_rewritten_in_place_are_not_judged_by_their_old_codes(sieve, stable_ids):
    old, new = normal(900), normal(100, 1)
    rows = table(old).append_column("note", pa.array(["a"] * 900))
    dataset = lance.write_dataset(rows, "corpus.lance", max_rows_per_file=300, enable_stable_row_ids=stable_ids)
    dataset.create_index("embedding", "IVF_RQ", metric="cosine", num_partitions=4)
    dataset.merge_insert("id").when_matched_update_all().execute(table(new, 350))
    pq.write_table(table(np.vstack([new, old[300:500]])), "q.parquet")
    call = "vector_search('corpus.lance', (SELECT * FROM 'q.parquet'), 0.99, 1, 'exact')"
    expected = [(at, 350 + at) for at in range(100)] + [(at - 200, at) for at in [*range(300, 350), *range(450, 500)]]
    for options in None, {"num_indices_to_merge": 0}, {"num_indices_to_merge": 2}:
        if options:
            lance.dataset("corpus.lance").optimize.optimize_indices(**options)
        found = sieve.select(f"SET sieve.read_from = 'index'; SELECT query_id, match_id FROM {call} ORDER BY 1")
        assert [(int(query), int(row)) for query, row in found] == expected


def test_the_other_options_work_on_the_first_day_and_on_later_ones(sieve):
    values = normal(4)
    options = ("--tau", 0.95, "--column", "embedding", "--within", "lang", *DAILY, "--force")
    for first_id, lang, added in [(0, "en", 4), (10, "de", 4), (20, "en", 0)]:
        day = table(np.vstack([values, values[:1]]), first_id).append_column("lang", pa.array([lang] * 5))
        pq.write_table(day.append_column("other", table(normal(5, first_id + 1))["embedding"]), "day.parquet")
        summary = sieve.dedup("day.parquet", *options, "--duplicates", "dropped.parquet", "--report", "report.html")
        sources = pq.read_table("dropped.parquet")["duplicate_source"].to_pylist()
        assert summary["appended"]["rows"] == added
        assert sources == (["day.parquet"] if added else ["corpus.lance"] * 5)
    pq.write_table(pq.read_table("day.parquet")[:0], "empty.parquet")
    assert sieve.dedup("empty.parquet", *options)["appended"]["corpus_rows"] == 8


@pytest.mark.parametrize(("kind", "change"), [("IVF_RQ", "extended"), ("IVF_SQ", "stale")])
def test_pylance_reads_and_searches_what_was_appended_to_its_table(sieve, kind, change):
    base, new = normal(1000), normal(50, 1)
    dataset = lance.write_dataset(table(base), "corpus.lance", enable_stable_row_ids=True)
    dataset.create_index("embedding", kind, metric="cosine", num_partitions=4)
    pq.write_table(table(np.vstack([new, base[:20], new[:5]]), 1000), "day.parquet")
    summary = sieve.dedup("day.parquet", "--tau", 0.95, *DAILY, "-o", "kept.parquet")
    assert summary["appended"] == dict(rows=50, corpus_rows=1050, created=False, index=change, run=2, version=3)
    dataset = lance.dataset("corpus.lance")
    assert dataset.to_table()[1000:].to_pydict() == pq.read_table("kept.parquet").to_pydict()
    assert dataset.stats.index_stats("embedding_idx")["num_unindexed_rows"] == (0 if change == "extended" else 50)
    assert dataset.to_table(nearest={"column": "embedding", "q": new[7], "k": 1})["id"].to_pylist() == [1007]


def test_unusable_rows_go_in_once_each_and_columns_are_matched_by_name(sieve):
    first = [{"v": [1.0, 0.5], "n": 1.5}, {"v": None, "n": 2.5}, {"v": None, "n": 2.5}, {"v": [], "n": 3.5}]
    second = [{"n": 7, "v": [0.0, 0.0]}, {"n": 8, "v": [-1.0, 1.0]}]
    for rows, added in [(first, 4), (first, 0), (second, 2), (second, 0), (first + first[1:2], 1)]:
        summary = sieve.dedup(lines("day.jsonl", rows), "--tau", 0.95, *DAILY, "--no-self-match")
        assert summary["appended"]["rows"] == added
    assert stored("n") == {"n": [1.5, 2.5, 2.5, 3.5, 7, 8, 2.5]}
    assert lance.dataset("corpus.lance").schema.field("v").type == pa.list_(pa.float64(), 2)


def test_what_does_not_fit_is_refused_before_anything_changes(sieve):
    day = table(normal(10))
    pq.write_table(day, "day.parquet")
    refusal = sieve.refusal("dedup", "day.parquet", "--tau", 0.9, *DAILY, "-o", "corpus.lance")
    assert "would overwrite the corpus" in refusal
    sieve.dedup("day.parquet", "--tau", 0.9, *DAILY)
    for rows, reason in [
        (day.append_column("extra", day["id"]), "has no column 'extra'"),
        (table(normal(10, 1)).set_column(0, "id", day["id"].cast(pa.string())), "'id' is Utf8 in the input and Int64"),
        (table(normal(10, 1).astype(float) / 3), "Float64"),
        (table(normal(10, dimension=8)), "vector lengths differ"),
    ]:
        pq.write_table(rows, "other.parquet")
        assert reason in sieve.refusal("dedup", "other.parquet", "--tau", 0.9, *DAILY)
    for arguments, reason in [
        (("--tau", 0.9, "--append"), "--against"),
        (("--tau", 0.9, *DAILY, "--against", "b.lance"), "exactly one --against"),
        (("--tau", 0.9, "--append", "--against", "other.parquet"), "path of a Lance table"),
        (("--target-rows", 3, *DAILY), "--append needs --tau"),
    ]:
        assert reason in sieve.refusal("dedup", "day.parquet", *arguments)
    assert lance.dataset("corpus.lance").version == 1


def test_encoded_vectors_get_the_same_advice_on_the_first_day_as_later(sieve):
    lines("day.jsonl", [{"id": at, "v": json.dumps(row.tolist())} for at, row in enumerate(normal(3))])
    command = ("dedup", "day.jsonl", "--tau", 0.9, *DAILY)
    assert "with to_vector() applied" in sieve.refusal(*command)
    assert not Path("corpus.lance").exists()
    sieve.run("-c", "COPY (SELECT id, to_vector(v) AS v FROM 'day.jsonl') TO 'day.parquet'")
    assert sieve.dedup("day.parquet", "--tau", 0.9, *DAILY)["appended"]["rows"] == 3
    assert "with to_vector() applied" in sieve.refusal(*command)


def test_a_corpus_of_texts_keeps_their_vectors_and_refuses_another_model(sieve, tmp_path_factory):
    model, other = (static_model(tmp_path_factory.mktemp("static")) for _ in range(2))
    days = [["red fox runs", "blue bird sings", " ", "河流"], ["red fox runs", "old stone house", "河流", "山峰"]]
    for day, added in [(0, 4), (0, 0), (1, 2), (1, 0)]:
        rows = [{"id": 10 * day + at, "body": text} for at, text in enumerate(days[day])]
        summary = sieve.dedup(lines("day.jsonl", rows), "--text", "body", "--model", model, *DAILY)
        assert summary["appended"]["rows"] == added and summary["texts"]["embedded"] <= 4
    corpus = stored()
    assert corpus["id"] == [0, 1, 2, 3, 11, 13]
    first = np.array(corpus["embedding"][0])
    assert np.allclose(first / np.linalg.norm(first), static_vectors(model, ["red fox runs"])[0], atol=1e-5)
    assert f"by the model '{model}'" in sieve.refusal("dedup", "day.jsonl", "--text", "body", "--model", other, *DAILY)
    lance.write_dataset(table(normal(5)), "plain.lance")
    arguments = ("--text", "body", "--model", model, "--append", "--against", "plain.lance")
    assert "does not record a model" in sieve.refusal("dedup", "day.jsonl", *arguments)


def test_python_appends_to_a_path_or_a_dataset(sieve):
    rows = normal(30)
    result = datafusion_sieve.dedup(np.vstack([rows[:10], rows[:3]]), 0.95, against="corpus.lance", append=True)
    assert result.summary["appended"] == dict(rows=10, corpus_rows=10, created=True, index="none", run=1, version=1)
    handle = lance.dataset("corpus.lance")
    for end in (20, 30):
        result = datafusion_sieve.dedup(rows[:end], 0.95, against=handle, append=True)
        assert np.array_equal(result.kept, rows[end - 10 : end]) and "appended" not in result.at(0.99).summary
    assert np.array_equal(stored()["embedding"], rows)
    with pytest.raises(ValueError, match="path of a Lance table"):
        datafusion_sieve.dedup(rows, 0.95, against=rows, append=True)


def in_map(value):
    return pa.array([[("key", value)]], pa.map_(pa.string(), pa.array([value]).type))


@pytest.mark.parametrize(
    "nest", [lambda v: pa.array([{"a": v}]), lambda v: pa.array([[v]]), lambda v: pa.array([[{"a": [v]}]]), in_map]
)
def test_a_nested_value_is_neither_rounded_nor_given_another_name(sieve, nest):
    def day(value, seed):
        pq.write_table(table(normal(1, seed)).append_column("meta", nest(value)), "day.parquet")
        return "day.parquet", "--tau", 0.9, "--column", "embedding", *DAILY

    lance.write_dataset(table(normal(1)).append_column("meta", nest({"x": 0.5, "y": 1.5})), "corpus.lance")
    assert "neither type holds" in sieve.refusal("dedup", *day({"x": 2**53 + 1, "y": 1.5}, 1))
    assert ".q', which the input has" in sieve.refusal("dedup", *day({"p": 0.5, "q": 1.5}, 2))
    sieve.dedup(*day({"y": 2**53, "x": 3.5}, 3))
    assert stored("meta")["meta"][1:] == nest({"x": 3.5, "y": 2.0**53}).to_pylist()


@pytest.mark.parametrize("kind", ["IVF_RQ", "IVF_FLAT"])
def test_an_indexed_vector_with_a_null_element_hides_no_match_and_is_not_added_again(sieve, kind):
    values = normal(600)
    values[0, 0] = 0
    values[1] = values[0] + 0.3 * normal(1, 1)[0]
    elements = pa.array(values.ravel(), mask=np.arange(values.size) == 0)
    rows = pa.table({"id": range(600), "embedding": pa.FixedSizeListArray.from_arrays(elements, 32)})
    dataset = lance.write_dataset(rows, "corpus.lance")
    dataset.create_index("embedding", kind, metric="cosine", num_partitions=2, num_bits=7)
    # When Lance leaves that row out, `has_unusable_rows` and `has_null_element` may go.
    assert sum(part["size"] for part in dataset.stats.index_stats("embedding_idx")["indices"][0]["partitions"]) == 600
    pq.write_table(table(values[:1]), "q.parquet")
    # Lance's k-means is not seeded, so the match may be in either partition.
    for window in "'exact'", 2:
        call = f"vector_search('corpus.lance', (SELECT * FROM 'q.parquet'), 0.8, 1, {window})"
        assert sieve.select(f"SET sieve.read_from = 'index'; SELECT match_id FROM {call}") == [("1",)]
    pq.write_table(rows[:1], "day.parquet")
    assert sieve.dedup("day.parquet", "--tau", 0.8, *DAILY)["appended"]["rows"] == 0
