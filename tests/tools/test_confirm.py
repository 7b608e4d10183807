"""The second condition, against a comparison of every pair in Python."""

import random

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from wording import documents, jaccard, kept_by, read, shingles

TEXTS = documents(200, seed=3, crowd=140)
ROWS = len(TEXTS) - 60
SETS = [shingles(text) for text in TEXTS]
TAGS = random.Random(0).choices([None, *range(9)], k=len(TEXTS))
CONFIRM = ("--confirm", "a.Tag < b.tag")


def clustered_vectors():
    """Half of them are in two dense clusters."""
    rng = np.random.default_rng(0)
    cluster = np.where(
        rng.random(len(TEXTS)) < 0.5, rng.integers(2, size=len(TEXTS)), rng.integers(70, size=len(TEXTS))
    )
    vectors = rng.standard_normal((70, 16))[cluster] + 0.15 * rng.standard_normal((len(TEXTS), 16))
    return vectors.astype(np.float32)


VECTORS = clustered_vectors()
WIDE = VECTORS.astype(np.float64)
UNITS = WIDE / np.linalg.norm(WIDE, axis=1, keepdims=True)
METRICS = {
    "cosine": (("--tau", 0.97), UNITS @ UNITS.T >= 0.97),
    "l2": (("--tau", 0.9), np.linalg.norm(WIDE[:, None] - WIDE, axis=2) <= 0.9),
    "jaccard": (("--text", "text"), np.array([[(jaccard(a, b) or 0) >= 0.8 for b in SETS] for a in SETS])),
    "containment": (
        ("--text", "text"),
        np.array([[bool(a) and len(a & b) / len(a) >= 0.8 for b in SETS] for a in SETS]),
    ),
    "identical": (("--text", "kind"), np.equal.outer(np.arange(len(TEXTS)) % 7, np.arange(len(TEXTS)) % 7)),
}


@pytest.fixture
def tables(sieve):
    ids = np.arange(len(TEXTS))
    vectors = pa.FixedSizeListArray.from_arrays(pa.array(VECTORS.ravel()), 16)
    table = pa.table({"id": ids, "text": TEXTS, "kind": ids % 7, "Tag": TAGS, "embedding": vectors})
    pq.write_table(table.slice(0, ROWS), "docs.parquet", row_group_size=50)
    pq.write_table(table.slice(ROWS, 30), "seen.parquet")
    lance.write_dataset(table.slice(ROWS + 30), "seen.lance")
    return ("docs.parquet", "--window", "exact", "-o", "clean.jsonl", "--force")


@pytest.mark.parametrize("rule", ["greedy", "earlier", "components"])
@pytest.mark.parametrize("metric", METRICS)
def test_the_rows_are_those_of_brute_force_with_both_conditions(sieve, tables, metric, rule):
    options, is_similar = METRICS[metric]
    assert is_similar.sum(1).max() > 40

    def matches(a, b):
        return is_similar[a, b] and None not in (TAGS[a], TAGS[b]) and TAGS[a] < TAGS[b]

    def is_known(row):
        return any(matches(other, row) for other in range(ROWS, len(TEXTS)))

    command = (*tables, "--metric", metric, *options, "--rule", rule, *CONFIRM)
    if metric != "containment":
        sieve.dedup(*command)
        assert [row["id"] for row in read("clean.jsonl")] == kept_by(rule, ROWS, matches)
    sieve.dedup(*command, "--against", "seen.parquet", "--against", "seen.lance", "--duplicates", "dropped.jsonl")
    expected = kept_by(rule, ROWS, lambda a, b: metric != "containment" and matches(a, b), is_known)
    assert [row["id"] for row in read("clean.jsonl")] == expected and len(expected) < ROWS - 50
    assert rule != "greedy" or all(matches(row["duplicate_of"], row["id"]) for row in read("dropped.jsonl"))


def test_sql_takes_any_expression_of_the_two_rows(sieve, tables):
    condition = "coalesce(jaccard_similarity(a.text, b.text, 2), 0) >= 0.5 OR a.embedding[1] = b.embedding[1]"
    call = f"deduplicate('docs.parquet', embedding, 0.97, window => 'exact', confirm => '{condition}')"
    sets = [shingles(text, 2) for text in TEXTS]
    is_similar = METRICS["cosine"][1]
    expected = kept_by("greedy", ROWS, lambda a, b: is_similar[a, b] and (jaccard(sets[a], sets[b]) or 0) >= 0.5)
    assert (
        sieve.select(f"SELECT id FROM {call} WHERE keep ORDER BY id") == [(str(at),) for at in expected]
        and len(expected) < ROWS
    )


def test_a_cluster_that_costs_its_square_gets_a_warning(sieve):
    pq.write_table(pa.table({"id": range(1600), "text": ["the same"] * 1600}), "docs.parquet")
    options = ("dedup", "docs.parquet", "--text", "text", "--metric", "identical", "--json", "--confirm")
    refusing = sieve.run(*options, "a.id = b.id")
    assert "give that column as --within" in refusing.stderr and '"kept":1600' in refusing.stdout
    assert "--confirm has refused" not in sieve.run(*options, "a.id <> b.id").stderr


@pytest.mark.parametrize(
    ("condition", "reason"),
    [
        ("a.kind = ", "--confirm must read like"),
        ("a.kind = b.kind; DROP TABLE x", "--confirm must read like"),
        ("kind = 1", "say whose 'kind' is meant"),
        ("a.embedding[0] = b.embedding[0]", "the first item of a list is [1]"),
        ("a.knd = b.kind", "no column 'knd'"),
        ("a.kind + b.kind", "must be true or false"),
        ("random() < 0.5", "only on the rows a and b"),
        ("max(a.kind) = 1", "only on the rows a and b"),
        ("a.kind IN (SELECT 1)", "only on the rows a and b"),
        ("a.kind / (b.kind - b.kind) = 1", "--confirm failed on a pair of rows"),
    ],
)
def test_a_bad_condition_is_refused(sieve, tables, condition, reason):
    assert reason in sieve.refusal("dedup", *tables, "--tau", 0.97, "--confirm", condition)


def test_a_column_of_the_references_alone_cannot_be_asked_of_the_table(sieve, tables):
    pq.write_table(pq.read_table("seen.parquet").rename_columns({"Tag": "level"}), "levels.parquet")
    options = (*tables, "--tau", 0.97, "--against", "levels.parquet", "--confirm")
    assert "give --no-self-match" in sieve.refusal("dedup", *options, "a.level < b.tag")
    assert sieve.dedup(*options, "a.level < b.tag", "--no-self-match")["dropped"] > 0
    assert "'levels.parquet' has no column 'tag'" in sieve.refusal("dedup", *options, "a.tag < b.tag")


def test_a_field_of_a_null_struct_is_null(sieve):
    meta = pa.StructArray.from_arrays([pa.array(["en"] * 3)], ["lang"], mask=pa.array([False, True, False]))
    table = pa.table({"id": range(3), "text": ["same"] * 3, "meta": meta})
    with pa.ipc.new_file("docs.arrow", table.schema) as writer:
        writer.write_table(table)
    options = ("--text", "text", "--metric", "identical", "--confirm", "a.meta.lang = b.meta.lang", "-o", "clean.jsonl")
    sieve.dedup("docs.arrow", *options)
    assert [row["id"] for row in read("clean.jsonl")] == [0, 1]


@pytest.mark.parametrize("condition", ["a.tag = b.tag", "a.id < b.id"])
def test_a_repeated_append_adds_no_row_that_the_condition_tells_from_its_own_copy(sieve, tables, condition):
    options = ("docs.parquet", "--tau", 0.97, "--against", "corpus.lance", "--append", "--confirm", condition)
    first = sieve.dedup(*options)["appended"]["rows"]
    assert sieve.dedup(*options)["appended"]["rows"] == 0
    assert lance.dataset("corpus.lance").count_rows() == first > 20


def test_the_shell_names_its_own_flags_and_the_keywords_of_sql(sieve):
    pq.write_table(pa.table({"kind": [1, 2], "v": [[1.0, 0.0]] * 2}), "two.parquet")
    statement = "SELECT * FROM deduplicate('two.parquet', v, 0.9, confirm => 'a.kind / (b.kind - b.kind) = 1')"
    assert "`confirm` failed on a pair of rows" in sieve.refusal("-c", statement)
    advice = "is free; raise --memory-limit, or in SQL SET a higher datafusion.runtime.memory_limit"
    pq.write_table(pa.table({"v": [[1.0, float(at)] for at in range(3000)]}), "many.parquet")
    statement = "SELECT * FROM deduplicate('many.parquet', v, 0.9)"
    assert advice in sieve.refusal("--memory-limit", "1K", "-c", statement)
    assert advice in sieve.refusal("dedup", "many.parquet", "--tau", 0.9, "--memory-limit", "1K")
