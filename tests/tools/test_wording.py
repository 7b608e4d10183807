"""`sieve dedup` and `deduplicate` by wording, against a comparison of every pair in Python."""

import functools
import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from wording import document, documents, jaccard, kept_by, read, shingles, write

JACCARD = ("--text", "text", "--metric", "jaccard")
TEXTS = documents(250, crowd=90)
SETS = [shingles(text) for text in TEXTS]


@functools.cache
def score(a, b):
    return jaccard(SETS[a], SETS[b]) or 0


def kept(sieve, *arguments):
    sieve.dedup(*arguments, "-o", "clean.jsonl", "--force")
    return [row["id"] for row in read("clean.jsonl")]


def docs(texts=TEXTS, **columns):
    return write("docs.jsonl", id=range(len(texts)), text=texts, **columns)


@pytest.mark.parametrize("rule", ["greedy", "earlier", "components"])
def test_an_exact_run_keeps_the_rows_of_brute_force(sieve, rule):
    for tau in (0.5, 0.8):
        options = ("--rule", rule, "--tau", tau, "--window", "exact", "--duplicates", "dropped.jsonl")
        expected = kept_by(rule, len(TEXTS), lambda a, b, tau=tau: score(a, b) >= tau)
        assert kept(sieve, docs(), *JACCARD, *options) == expected and 100 < len(expected) < 300
        for row in read("dropped.jsonl"):
            assert row["duplicate_of"] in expected and row["text"] == TEXTS[row["id"]]
            assert row["duplicate_similarity"] == pytest.approx(score(row["duplicate_of"], row["id"]), abs=1e-12)


def test_one_command_gives_the_kept_lines_and_a_report(sieve):
    summary = sieve.dedup(docs(), *JACCARD, "-o", "clean.jsonl", "--report", "report.html")
    expected = kept_by("greedy", len(TEXTS), lambda a, b: score(a, b) >= 0.8)
    lines = Path("docs.jsonl").read_text().splitlines()
    assert Path("clean.jsonl").read_text().splitlines() == [lines[at] for at in expected]
    assert (summary["tau"], summary["unusable"]) == (0.8, 4)
    report = sieve.report("report.html")
    assert "Jaccard similarity of 0.8" in report and any(text in report for text in TEXTS if len(text or "") > 50)


def test_the_rows_do_not_depend_on_the_files_the_types_the_threads_or_sql(sieve):
    expected = kept(sieve, docs(), *JACCARD, "--tau", 0.6)
    table = pa.table({"id": range(len(TEXTS)), "text": TEXTS, "other": [str(text) for text in TEXTS]})
    Path("parts").mkdir()
    for at, kind in enumerate([pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())]):
        part = table.slice(*[(0, 100), (100, len(TEXTS) - 200), (len(TEXTS) - 100,)][at])
        pq.write_table(part.set_column(1, "text", part["text"].cast(kind)), f"parts/{at}.parquet", row_group_size=37)
    sieve.dedup("parts", *JACCARD, "--tau", 0.6, "--threads", 1, "-o", "clean.parquet")
    assert pq.read_table("clean.parquet").to_pylist() == table.take(expected).to_pylist()
    rows = sieve.select(
        "SELECT id, other FROM deduplicate('parts', text, 0.6, metric => 'jaccard') WHERE keep ORDER BY id"
    )
    assert rows == [(str(at), str(TEXTS[at])) for at in expected]


def test_the_order_the_groups_the_target_and_the_profile_apply(sieve):
    rows = len(TEXTS)
    options = (docs(source=[at % 2 for at in range(rows)]), *JACCARD, "--window", "exact")
    backwards = kept_by("greedy", rows, lambda a, b: (a - b) % 2 == 0 and score(rows - 1 - a, rows - 1 - b) >= 0.8)
    assert kept(sieve, *options, "--order-by", "id DESC", "--within", "source") == sorted(
        rows - 1 - at for at in backwards
    )
    assert sieve.dedup(*options, "--target-rows", 200)["kept"] == pytest.approx(200, abs=10)
    profile = "SELECT kept FROM deduplicate_profile('docs.jsonl', text, [0.5, 1], metric => 'jaccard', window => exact)"
    counts = [len(kept_by("greedy", rows, lambda a, b, tau=tau: score(a, b) >= tau)) for tau in (0.5, 1)]
    assert sieve.select(profile) == [(str(count),) for count in counts]


def test_several_texts_pool_their_shingles_of_any_length(sieve):
    titles = [text and text[:30] for text in reversed(TEXTS)]
    sets = [shingles(pair, 2) for pair in zip(TEXTS, titles, strict=True)]
    expected = kept_by("greedy", len(sets), lambda a, b: (jaccard(sets[a], sets[b]) or 0) >= 0.7)
    options = ("--text", "title", "--ngram", 2, "--tau", 0.7, "--window", "exact")
    assert kept(sieve, docs(title=titles), *JACCARD, *options) == expected
    call = "deduplicate('docs.jsonl', [text, title], 0.7, metric => 'jaccard', ngram => 2, window => 'exact')"
    assert sieve.select(f"SELECT id FROM {call} WHERE keep ORDER BY id") == [(str(at),) for at in expected]


def test_containment_says_which_row_of_which_benchmark_leaked(sieve):
    choose = random.Random(1)
    questions, prompts, pages = (["".join(document(choose, size)) for _ in range(30)] for size in (20, 25, 300))
    pages[3] += questions[7] + pages[4]
    pages[5] = prompts[2].upper().replace("SS", "ß") + " " + pages[5]
    pages[9] += prompts[11][: len(prompts[11]) // 2]
    pages[20] = pages[21]
    write("quiz.jsonl", id=[f"q{at}" for at in range(31)], question=[*questions, "too short"])
    pq.write_table(pa.table({"prompt": prompts, "answer": ["yes"] * 30}), "tasks.parquet")
    references = ("--against", "quiz.jsonl", "--against", "tasks.parquet")
    names = ("--against-text", "question", "--against-text", "prompt")
    outputs = ("--duplicates", "leaks.jsonl", "--report", "report.html")
    done = sieve.run("dedup", docs(pages), "--text", "text", "--metric", "containment", *references, *names, *outputs)
    assert "1 reference(s) have a text of fewer than 5 words" in done.stderr
    columns = ("id", "duplicate_source", "duplicate_of", "duplicate_of_position")
    leaks = [tuple(map(row.get, columns)) for row in read("leaks.jsonl")]
    assert leaks == [(3, "quiz.jsonl", "q7", 7), (5, "tasks.parquet", None, 2)]
    report = sieve.report("report.html")
    assert questions[7] in report and prompts[2] in report and "row 2 in tasks.parquet" in report
    call = "deduplicate('docs.jsonl', text, metric => 'containment', against => 'quiz.jsonl', against_text => question)"
    assert sieve.select(f"SELECT id, duplicate_of, duplicate_similarity FROM {call} WHERE NOT keep ORDER BY id") == [
        ("3", "q7", "1.0")
    ]


@pytest.mark.parametrize(
    "values",
    [
        pa.array(["a", "A", "a", None, "", " ", " ", ""]),
        pa.array([b"\0", b"\0\0", b"\0", None, b"", b"a", b"a", b""]),
        pa.array([[1, None], [1], [1, None], None, None, [], [], [None]]),
        pa.array([{"x": 1.5}, {"x": None}, {"x": 1.5}, None, None, {"x": 0.0}, {"x": 0.0}, {"x": -0.0}]),
        pa.array(["a", "b", "a", None, None, "c", "c", "d"]).dictionary_encode(),
    ],
)
def test_identical_values_of_any_type_are_dropped(sieve, values):
    pq.write_table(pa.table({"id": range(8), "value": values}), "docs.parquet", row_group_size=3)
    for flag in ("--text", "--column"):
        assert kept(sieve, "docs.parquet", flag, "value", "--metric", "identical") == [0, 1, 3, 4, 5, 7]


def test_identical_values_are_found_in_a_reference_of_a_wider_type(sieve):
    pq.write_table(pa.table({"id": range(3), "key": pa.array([1, 2, 3], pa.int8())}), "docs.parquet")
    write("seen.jsonl", number=[3, 257], word=["1", "2"])
    options = ("docs.parquet", "--text", "key", "--metric", "identical", "--against", "seen.jsonl", "--against-text")
    assert kept(sieve, *options, "number") == [0, 1]
    assert "cannot be identical" in sieve.refusal("dedup", *options, "word")


@pytest.mark.parametrize("keys", [("role", "content", "user", "assistant"), ("from", "value", "human", "gpt")])
def test_a_conversation_is_compared_whole_or_by_role_or_by_path(sieve, keys):
    role, content, asker, answerer = keys
    choose = random.Random(2)
    a, b, c, d = ("".join(document(choose, 40)) for _ in range(4))
    said = [(a, b), (a, c), (d, b), (a, b), (None, None)]
    chats = [[{role: asker, content: question}, None, {role: answerer, content: answer}] for question, answer in said]
    options = (write("chats.jsonl", id=range(7), messages=[*chats, None, []]), "--metric", "jaccard", "--text")
    assert kept(sieve, *options, "messages") == [0, 1, 2, 4, 5, 6]
    assert kept(sieve, *options, "messages", "--role", asker, "--report", "report.html") == [0, 2, 4, 5, 6]
    report = sieve.report("report.html")
    assert a in report and b not in report
    assert kept(sieve, *options, "messages", "--role", answerer.upper(), "--role", "system") == [0, 1, 4, 5, 6]
    assert kept(sieve, *options, f"messages[2].{content}") == [0, 1, 4, 5, 6]
    assert kept(sieve, *options, "messages", "--role", "human") == [0, 2, 4, 5, 6]
    assert (
        "of 'chats.jsonl' has a turn of --role 'usr'" in sieve.run("dedup", *options, "messages", "--role=usr").stderr
    )
    call = f"deduplicate('chats.jsonl', messages, metric => 'identical', role => '{asker}')"
    assert sieve.select(f"SELECT id FROM {call} WHERE NOT keep ORDER BY id") == [("1",), ("3",)]


def test_the_text_of_a_turn_may_be_in_parts(sieve):
    def chat(text, picture):
        return [{"role": "user", "content": [{"type": "image", "url": picture}, {"type": "text", "text": text}]}]

    write("chats.jsonl", id=range(3), messages=[chat("what is it", "a"), chat("What is it?", "b"), chat("who", "a")])
    assert kept(sieve, "chats.jsonl", "--metric", "jaccard") == [0, 2]
    picture = " ".join(map(str, range(500)))
    plain = [[{"role": "user", "content": "what is it"}], [{"from": "human", "value": "Who?"}]]
    write("chats.jsonl", id=range(4), messages=[chat("what is it", picture), chat("who", picture), *plain])
    assert kept(sieve, "chats.jsonl", "--metric", "jaccard") == [0, 1]


def test_references_that_cannot_match_get_a_warning(sieve):
    references = ("--against", write("blank.jsonl", question=[None, ""]), "--against", write("other.jsonl", text=["b"]))
    options = ("--text", "text", "--metric", "containment", "--against-text", "question")
    warnings = sieve.run("dedup", docs(["a"]), *references, *options).stderr
    assert "table number 1 of --against has no text in its 2 row(s)" in warnings
    assert "'other.jsonl' has no column of --against-text, so its 'text' is compared" in warnings


def test_a_reference_of_a_coarser_type_makes_no_values_equal(sieve):
    times = pa.array([1000, 1001, 2000], pa.timestamp("us"))
    pq.write_table(pa.table({"id": range(3), "at": times, "day": ["2024-01-01"] * 3}), "docs.parquet")
    pq.write_table(
        pa.table({"at": pa.array([2], pa.timestamp("ms")), "day": pa.array([0], pa.date32())}), "seen.parquet"
    )
    options = ("docs.parquet", "--metric", "identical", "--against", "seen.parquet", "--text")
    assert kept(sieve, *options, "at") == [0, 1]
    assert "cannot be identical" in sieve.refusal("dedup", *options, "day")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (("--metric", "jaccard"), "say with --text which column"),
        (("--metric", "jaccard", "--text", "id"), "--text must name text"),
        (("--metric", "jaccard", "--text", "body"), "no column 'body'"),
        (("--metric", "containment", "--text", "text"), "give them as --against"),
        ((*JACCARD, "--tau", "0"), "above 0 and at most 1"),
        ((*JACCARD, "--ngram", "0"), "--ngram must be"),
        ((*JACCARD, "--window", "8"), "'auto' or 'exact'"),
        ((*JACCARD, "--model", "any"), "uses no model"),
        ((*JACCARD, "--role", "user"), "--text names none"),
        ((*JACCARD, "--against", "other.jsonl"), "name its text with --against-text"),
        ((*JACCARD, "--against", "other.jsonl", "--against-text", "questoin"), "no table of --against has"),
        (("--metric", "identical", "--text", "text", "--ngram", "3"), "--ngram is for"),
    ],
)
def test_options_that_do_not_fit_are_refused(sieve, options, reason):
    write("other.jsonl", question=["a"])
    assert reason in sieve.refusal("dedup", docs(["a", "b"], size=[1, 2]), *options)
