"""A new user's mistakes. Each message names only what the user knows, and its advice works."""

import os
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from test_picture_folders import picture

DATA = Path(__file__).resolve().parents[2] / "data"
ARTICLES = DATA / "articles"


@pytest.mark.parametrize(
    "slip",
    [("--order-by", "nope"), ("--order-by", "x.nope"), ("--within", "nope"), ("--id", "nope"), ("--text", "nope")],
    ids=" ".join,
)
def test_a_wrong_column_is_answered_with_only_the_users_own(sieve, slip):
    picture("photos/a.png", 1)
    pq.write_table(pa.table({"text": ["a"], "meta": [{"title": "b"}], "v": ["[1.0, 0.5, 0.25]"]}), "in.parquet")
    jobs = [
        ("photos/", "--image"),
        ("in.parquet", "--text", "meta.title", "--metric", "jaccard"),
        ("in.parquet", "--column", "v", "--tau", 0.9),
    ]
    for job in jobs:
        message = sieve.refusal("dedup", *job, *slip)
        assert slip[0] in message and "__sieve" not in message and "decoded" not in message, message


def test_no_list_of_columns_has_a_hidden_one(sieve):
    pq.write_table(pa.table({"a": ["x"], "b": ["y"], "__sieve_own": [1]}), "in.parquet")
    pq.write_table(pa.table({"a": ["x"], "c": ["y"], "__sieve_own": [1]}), "other.parquet")
    search = "vector_search(['in.parquet', 'other.parquet'], (SELECT 'x' AS a), 0.9, metric => 'jaccard', column => a)"
    for command in [
        ("dedup", "in.parquet", "--image"),
        ("dedup", "in.parquet", "--metric", "jaccard"),
        ("-c", f"SELECT * FROM {search}"),
    ]:
        message = sieve.refusal(*command)
        assert "a, b" in message and "__sieve" not in message, message


@pytest.mark.parametrize("slip", [("--order-by", "c.id"), ("--confirm", "c.id = 1")], ids=" ".join)
def test_an_unknown_qualifier_is_named(sieve, slip):
    message = sieve.refusal("dedup", DATA / "sample.parquet", "--tau", 0.9, *slip)
    assert "there is no row or table called 'c'" in message


def test_a_damaged_lance_table_is_reported_without_a_source_path(sieve):
    sieve.run("-c", f"COPY (SELECT * FROM '{DATA}/sample.parquet') TO 'docs.lance'")
    shutil.rmtree("docs.lance/data")
    for command in ("dedup", "docs.lance", "--tau", 0.9), ("-c", "SELECT * FROM 'docs.lance'"):
        message = sieve.refusal(*command)
        assert "docs.lance/data" in message and ".rs:" not in message, message


def test_a_panic_that_becomes_an_error_is_printed_only_on_request(sieve):
    sieve.run("-c", "COPY (SELECT 1 AS id) TO 'docs.lance'")
    for manifest in Path("docs.lance/_versions").glob("*.manifest"):
        manifest.write_bytes(b"\7" * 4 + manifest.read_bytes()[4:])
    for command in ("dedup", "docs.lance", "--tau", 0.9), ("-c", "SELECT * FROM 'docs.lance'"):
        message = sieve.refusal(*command)
        assert "manifest in _versions is damaged" in message and ".rs:" not in message, message
    sieve.environment = os.environ | {"SIEVE_LOG": "warn", "RUST_BACKTRACE": "0"}
    assert "panicked at" in sieve.attempt("history", "docs.lance").stderr


def test_a_table_with_no_vectors_is_not_told_to_give_a_threshold(sieve):
    message = sieve.refusal("dedup", ARTICLES)
    assert "--text" in message and "--image" in message and "title" in message and "--tau" not in message
    assert "give a threshold with --tau" in sieve.refusal("dedup", DATA / "sample.parquet")
    call = f"SELECT count(*) FROM deduplicate('{ARTICLES}', text, 0.8{{}})"
    assert "give `metric` 'jaccard'" in sieve.refusal("-c", call.format(""))
    assert sieve.select(call.format(", metric => 'jaccard'")) == [("14",)]


def test_the_folder_may_follow_the_image_flag(sieve):
    picture("photos/a.png", 1)
    picture("photos/b.png", 1)
    assert sieve.dedup("--image", "photos/")["dropped"] == 1
    assert "input" in sieve.refusal("dedup", "--image")


@pytest.mark.parametrize("metric", ["jaccard", "identical"])
def test_the_signatures_of_a_corpus_are_not_taken_for_pictures(sieve, metric):
    picture("photos/a.png", 1)
    pq.write_table(pa.table({"text": ["a red fox"]}), "texts.parquet")
    pq.write_table(pa.table({"text": ["a red fox"], "scan": [Path("photos/a.png").read_bytes()]}), "scans.parquet")
    for name in "texts", "scans":
        sieve.dedup(f"{name}.parquet", "--text", "text", "--metric", metric, "--against", f"{name}.lance", "--append")
    for tables in ("texts.lance",), ("photos/", "--against", "texts.lance"):
        assert "'texts.lance' is a corpus of texts" in sieve.refusal("dedup", *tables, "--image")
    assert sieve.dedup("photos/", "--against", "scans.lance", "--image")["dropped"] == 1


def test_sql_is_told_only_of_its_own_arguments(sieve):
    call = f"SELECT count(*) FROM deduplicate('{ARTICLES}', {{}})"
    assert "say with `column`" in sieve.refusal("-c", call.format("metric => 'jaccard'"))
    assert sieve.select(call.format("metric => 'jaccard', column => text")) == [("14",)]
    assert "(SELECT *, embed(text) AS v FROM ...)" in sieve.refusal("-c", call.format("embed(text), 0.9"))


@pytest.mark.parametrize("output", ["clean.jsonl", "clean.lance", "clean/"])
def test_a_missing_folder_is_named_and_no_temporary_file_is(sieve, output):
    job = (ARTICLES, "--text", "text", "--metric", "jaccard", "-o", f"new/{output}")
    assert f"there is no folder '{Path.cwd()}/new'" in sieve.refusal("dedup", *job)
    Path("new").mkdir()
    assert sieve.dedup(*job)["rows"] == 14


def test_a_field_may_follow_a_subscript(sieve):
    chats = DATA / "chats.jsonl"
    rows = sieve.select(
        f"""SELECT c.messages[2].content, messages[1].ROLE, messages[3]."role" FROM '{chats}' c WHERE id = 6"""
    )
    assert rows == [("Why is the sky blue?", "system", "assistant")]
    # Every chat has the same system prompt, and two have the same question too. The longer answer is that of chat 2.
    job = (chats, "--text", "messages[0].content", "--metric", "identical", "--duplicates", "dropped.csv")
    same_question = "a.messages[2].content = b.messages[2].content"
    sieve.dedup(*job, "--confirm", same_question, "--order-by", "length(messages[3].content) DESC")
    assert sieve.select("SELECT id, duplicate_of FROM 'dropped.csv'") == [("1", "2")]
