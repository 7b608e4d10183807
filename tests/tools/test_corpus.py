"""A corpus over many days: its history, undo, changing columns, noticed mistakes and upkeep. pylance is the oracle."""

import json
import shutil
from datetime import timedelta
from pathlib import Path

import datafusion_sieve
import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from models import static_model
from test_append import DAILY, lines, normal, stored, table

RELEASED = Path(__file__).parent.parent / "released" / "582de86"
OPTIONS = ("--tau", 0.95, "--column", "embedding", *DAILY)


def day(number, rows=4, **columns):
    """A file of rows that match no other day's. Its ids start at 100 times `number`."""
    rows = len(next(iter(columns.values()))) if columns else rows
    arrivals = table(normal(rows, number), 100 * number)
    for name, values in columns.items():
        arrivals = arrivals.append_column(name, pa.array(values) if isinstance(values, list) else values)
    pq.write_table(arrivals, f"day{number}.parquet", row_group_size=2 if rows < 100 else None)
    return f"day{number}.parquet"


def append(*arguments, **options):
    options = {"against": "corpus.lance", "append": True, "column": "embedding"} | options
    return datafusion_sieve.dedup(*arguments, 0.95, **options).summary["appended"]


def history(*columns, corpus="corpus.lance"):
    return list(zip(*datafusion_sieve.history(corpus).select(columns).to_pydict().values(), strict=True))


def days_stored():
    return sorted({row // 100 for row in stored("id")["id"]})


def corpus():
    return lance.dataset("corpus.lance")


def test_each_run_is_recorded_in_its_own_commit_and_outlives_a_cleanup(sieve):
    assert sieve.dedup(day(1), *OPTIONS)["appended"]["version"] == 1
    lance.write_dataset(table(normal(2, 9), 900), "corpus.lance", mode="append")
    second = sieve.dedup(day(2), day(3), *OPTIONS)["appended"]
    assert (second["run"], second["version"]) == (2, corpus().version) == (2, 3)
    sieve.dedup("day2.parquet", *OPTIONS)
    expected = [
        (1, "day1.parquet", "cosine", 0.95, 4, 4, 1),
        (2, "day2.parquet, day3.parquet", "cosine", 0.95, 8, 8, 3),
        (3, "day2.parquet", "cosine", 0.95, 4, 0, 4),
    ]
    columns = "run", "inputs", "metric", "tau", "rows", "appended", "version"
    assert history(*columns) == expected
    times = {version["version"]: version["timestamp"].timestamp() for version in corpus().versions()}
    assert all(abs(time.timestamp() - times[version]) < 1e-3 for time, version in history("time", "version"))
    corpus().optimize.compact_files()
    corpus().cleanup_old_versions(timedelta(0))
    assert len(corpus().versions()) == 1 and history(*columns) == expected
    printed = json.loads(sieve.run("history", "corpus.lance", "--json").stdout)
    assert [tuple(run[name] for name in columns) for run in printed] == expected
    select = f"SELECT {', '.join(columns)} FROM corpus_history('corpus.lance')"
    assert sieve.select(select) == [tuple(map(str, run)) for run in expected]
    assert "has been removed" in sieve.refusal("undo", "corpus.lance")
    # The record belongs to the table and not to its rows.
    sieve.run("-c", "COPY (SELECT * FROM 'corpus.lance') TO 'copy.lance'")
    assert history("inputs", corpus="copy.lance") == [(None,)]
    assert "only a Lance table" in sieve.refusal("-c", "SELECT * FROM corpus_history('day1.parquet')")
    assert "not found" in sieve.refusal("history", "absent.lance")


def test_undo_goes_back_run_by_run_and_can_itself_be_undone(sieve):
    for number in 1, 2, 3, 4:
        append(day(number))
    whole = stored()
    sieve.run("-c", "CREATE INDEX ON 'corpus.lance' (embedding); OPTIMIZE TABLE 'corpus.lance'")
    version = corpus().version
    undone = json.loads(sieve.run("undo", "corpus.lance", "--run", 2, "--json").stdout)
    assert [run["inputs"] for run in undone["repeat"]] == ["day3.parquet", "day4.parquet"]
    times = [run["time"] for run in json.loads(sieve.run("history", "corpus.lance", "--json").stdout)]
    assert [run["time"] for run in (undone["undone"], *undone["repeat"])] == times[1:4]
    assert (undone["run"], undone["corpus_rows"], undone["version"]) == (5, 4, version + 1) and days_stored() == [1]
    assert "undone already, by run 5" in sieve.refusal("undo", "corpus.lance", "--run", 3)
    assert "no run 9" in sieve.refusal("undo", "corpus.lance", "--run", 9)
    append(day(7))
    assert [run["run"] for run in datafusion_sieve.undo(corpus(), 5)["repeat"]] == [6]
    assert stored() == whole and corpus().describe_indices()
    for left in [1, 2, 3], [1, 2], [1], []:
        datafusion_sieve.undo("corpus.lance")
        assert days_stored() == left and sum(rows for (rows,) in history("appended")) == 4 * len(left)
    assert [by for (by,) in history("undone_by")][:6] == [11, 10, 9, 8, 7, 7]
    assert "no run to undo" in sieve.refusal("undo", "corpus.lance")
    # With every run undone, the next is a first day again.
    assert append(day(8, note=["a"]), metric="l2")["created"] and stored("note") == {"note": ["a"]}
    datafusion_sieve.undo("corpus.lance", 11)
    assert days_stored() == [1] and append(day(2))["rows"] == 4


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("INSERT INTO 'corpus.lance' SELECT id + 800, embedding FROM 'day1.parquet'", "added rows"),
        ("DELETE FROM 'corpus.lance' WHERE id = 100", "deleted or changed rows"),
        ("COPY (SELECT * FROM 'day1.parquet') TO 'corpus.lance'", "replaced the rows"),
    ],
)
def test_undo_never_takes_back_another_writers_change(sieve, statement, reason):
    append(day(1))
    append(day(2))
    sieve.run("-c", statement)
    changed = stored()
    append(day(3))
    assert f"another writer {reason}" in sieve.refusal("undo", "corpus.lance", "--run", 2)
    datafusion_sieve.undo("corpus.lance")
    assert stored() == changed


@pytest.mark.parametrize("first", ["undo", "append", "vacuum"])
def test_a_released_corpus_lists_its_runs_by_its_versions(sieve, first):
    shutil.copytree(RELEASED / "daily.lance", "corpus.lance")
    counts = [corpus().checkout_version(version).count_rows() for version in (1, 3, 5)]
    expected = [(1, None, counts[0], 1), (2, None, counts[1] - counts[0], 3), (3, None, counts[2] - counts[1], 5)]
    columns = "run", "tau", "appended", "version"
    assert history(*columns) == expected
    assert "left no record" in sieve.refusal("undo", "corpus.lance", "--run", 1)
    if first == "undo":
        assert datafusion_sieve.undo("corpus.lance")["corpus_rows"] == counts[1]
    elif first == "append":
        assert append(RELEASED / "arrivals.parquet")["run"] == 4
    sieve.run("-c", "VACUUM 'corpus.lance' RETAIN 0 DAYS")
    assert len(corpus().versions()) == 1 and history(*columns)[:3] == expected


def test_a_record_that_is_damaged_or_of_a_later_format_is_not_written_over(sieve):
    append(day(1))
    assert json.loads(corpus().metadata["sieve:corpus"]) == {"format": 1, "metric": "cosine"}
    corpus().update_metadata({"sieve:corpus": '{"format": 3, "metric": {}}'})
    assert "format 3" in sieve.refusal("dedup", day(2), *OPTIONS)
    assert "format 3" in sieve.refusal("undo", "corpus.lance")
    for runs in "[", '[{"run": 1, "time": 0, "appended": 1, "version": 1, "undoes": 1}]':
        corpus().update_metadata({"sieve:runs": runs})
        assert "sieve:runs" in sieve.refusal("history", "corpus.lance")
    assert days_stored() == [1]


def nested(*values):
    return [None if value is None else {"a": [{"b": value}], "c": "x"} for value in values]


@pytest.mark.parametrize(
    ("first", "second", "kind"),
    [
        ([None] * 3, ["a", None, "b"], pa.string()),
        ([None] * 3, nested(1, None, 2), None),
        (pa.array([None] * 3, pa.float64()), [True, None, False], pa.bool_()),
        (pa.array([None] * 3, pa.float64()), [1, None, 2**53 + 1], pa.int64()),
        (pa.array([[], None, [None]], pa.list_(pa.float64())), [[2**53 + 1], [], None], pa.list_(pa.int64())),
        (pa.array([0.5, 1, None], pa.float32()), [1, 2, 2**24 + 1], pa.float64()),
        ([[], None, []], [["a"], [], None], pa.list_(pa.string())),
        ([1, 2**53, None], [1.0, 2.0, 0.5], pa.float64()),
        (pa.array([1, 2, 3], pa.int32()), [1, 2, 2**40], pa.int64()),
        (nested(1, 2, None), nested(3.0, None, 0.5), None),
        # These fit as they are.
        ([1, 2, 3], [4.0, None, 5.0], pa.int64()),
        (["a", "b", "c"], pa.array([None] * 3, pa.float64()), pa.string()),
        ([["a"], [], None], [[], [], None], pa.list_(pa.string())),
        (["a", "b", "c"], pa.array(["x", None, "x"]).dictionary_encode(), pa.string()),
    ],
)
@pytest.mark.filterwarnings("ignore::datafusion_sieve.SieveWarning")
def test_a_column_is_widened_if_it_must_be_and_no_value_changes(sieve, first, second, kind):
    first, second = (pa.array(values) if isinstance(values, list) else values for values in (first, second))
    append(day(1, x=first))
    append(day(2, x=first))
    corpus().delete("id = 201")
    before, version = corpus().to_table(), corpus().version
    assert append(day(3, x=second))["version"] == version + 1
    expected = before["x"].to_pylist() + second.to_pylist()
    assert stored("x")["x"] == expected and corpus().schema.field("x").type == (kind or second.type)
    assert datafusion_sieve.connect().sql("SELECT x FROM 'corpus.lance'").to_arrow()["x"].to_pylist() == expected
    corpus().validate()
    datafusion_sieve.undo("corpus.lance")
    assert corpus().to_table().equals(before)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([2**53 + 1], [0.5]),
        ([1.0], [2**53 + 1]),
        (nested(1.0), nested(2**53 + 1)),
        ([1], ["1"]),
        (["1"], [1]),
        ([True], [1]),
        (nested(0.5), nested(2**53 + 1)),
        ([[1]], [1]),
    ],
)
def test_values_that_no_one_type_holds_are_refused(sieve, first, second):
    append(day(1, x=first))
    assert "neither type holds" in sieve.refusal("dedup", day(2, x=second), *OPTIONS)
    assert corpus().version == 1


def test_absent_json_keys_are_null_and_new_ones_need_asking_for(sieve):
    def run(number, *flags, **keys):
        """Each day has a row with no vector too, which is the same row but for its absent keys."""
        rows = [{"embedding": normal(1, number)[0].tolist(), "n": number, **keys}, {"embedding": None, "n": 0}]
        return sieve.attempt("dedup", lines("day.jsonl", rows), *OPTIONS, *flags)

    assert run(1, meta={"a": 1, "b": "x"}, tags=[], note=None).returncode == 0
    assert "no column 'tags', 'note', so it is null" in run(2, meta={"b": "y"}).stderr
    assert "'tags' changes from" in run(3, meta={}, tags=["t"], note="hi").stderr
    refused = run(4, meta={"a": 0.5, "c": True}, extra=[{"k": 1}])
    assert refused.returncode == 1 and "'meta.c', 'extra'" in refused.stderr and "--add-columns" in refused.stderr
    assert run(4, "--add-columns", meta={"a": 0.5, "c": True}, extra=[{"k": 1}]).returncode == 0
    assert run(5, extra=[{"k": 1.5}]).returncode == 0
    expected = {
        "n": [1, 0, 2, 3, 4, 5],
        "meta": [
            {"a": 1, "b": "x", "c": None},
            None,
            {"a": None, "b": "y", "c": None},
            {"a": None, "b": None, "c": None},
            {"a": 0.5, "b": None, "c": True},
            None,
        ],
        "tags": [[], None, None, ["t"], None, None],
        "note": [None, None, None, "hi", None, None],
        "extra": [None, None, None, None, [{"k": 1}], [{"k": 1.5}]],
    }
    assert stored(*expected) == expected
    sieve.run("-c", "OPTIMIZE TABLE 'corpus.lance'")
    assert stored(*expected) == expected and len(corpus().get_fragments()) == 1


def test_identical_chats_are_found_though_a_key_is_absent_from_one_day(sieve):
    def run(*turns):
        rows = [{"messages": [{"role": "user", **turn}]} for turn in turns]
        flags = "--metric", "identical", "--text", "messages", "--add-columns"
        return sieve.dedup(lines("day.jsonl", rows), *flags, *DAILY)["appended"]["rows"]

    assert run({"content": "a"}, {"content": "b", "name": "x"}, {"content": "c"}) == 3
    assert run({"content": "a"}, {"content": "b"}) == 1
    assert run({"content": "c"}, {"content": "c", "weight": 1}, {"content": "b"}) == 1
    assert run({"content": "c", "weight": 1}) == 0


@pytest.mark.parametrize("flag", ["--id", "--within"])
def test_a_key_may_be_a_part_of_a_column(sieve, flag):
    vectors = [*normal(4).tolist(), None]
    for count, added in (2, 2), (5, 3), (5, 0):
        rows = [{"embedding": vector, "meta": {"n": n}} for n, vector in enumerate(vectors[:count])]
        assert sieve.dedup(lines("day.jsonl", rows), *OPTIONS, flag, "meta.n")["appended"]["rows"] == added


@pytest.mark.parametrize("stable_ids", [False, True])
def test_changing_columns_keeps_the_vector_index_and_drops_no_other(sieve, stable_ids):
    first = pq.read_table(day(1, n=list(range(600))))
    lance.write_dataset(first, "corpus.lance", max_rows_per_file=250, enable_stable_row_ids=stable_ids)
    corpus().create_scalar_index("n", "BTREE")
    sieve.run("-c", "CREATE INDEX ON 'corpus.lance' (embedding)")
    arrivals = day(9, n=[0.5], extra=pa.array(['{"a":1}'], pa.json_()), label=pa.array(["a"]).dictionary_encode())
    assert "first DROP INDEX n_idx" in sieve.refusal("dedup", arrivals, *OPTIONS, "--add-columns")
    corpus().drop_index("n_idx")
    assert sieve.dedup(arrivals, *OPTIONS, "--add-columns")["appended"]["index"] == "extended"
    found = corpus().to_table(nearest={"column": "embedding", "q": normal(1, 9)[0], "k": 1})
    assert found.select(["n", "extra", "label"]).to_pylist() == [{"n": 0.5, "extra": '{"a":1}', "label": "a"}]
    assert stored("n", "label") == {"n": [*range(600), 0.5], "label": [None] * 600 + ["a"]}
    assert sieve.dedup("day1.parquet", *OPTIONS, "--report", "report.html")["kept"] == 0
    pq.write_table(first.rename_columns(["id", "vector", "n"]), "renamed.parquet")
    sieve.refusal("dedup", "renamed.parquet", "--tau", 0.95, *DAILY, "--add-columns")


@pytest.mark.parametrize(
    ("name", "text"), [("e.jsonl", ""), ("e.json", "[]"), ("e.csv", "id,embedding\n"), ("e", None)]
)
def test_an_empty_day_succeeds_first_or_later(sieve, name, text):
    Path(name).mkdir() if text is None else Path(name).write_text(text)
    options = (*OPTIONS, "--order-by", "id DESC", "-o", "kept.parquet", "--force")
    assert sieve.dedup(name, *options)["appended"]["version"] is None and not Path("corpus.lance").exists()
    append(day(1))
    assert sieve.dedup(name, *options)["appended"]["corpus_rows"] == 4
    assert history("inputs", "rows")[1:] == [(name, 0)] and pq.read_table("kept.parquet").num_rows == 0
    assert sieve.dedup(name, *OPTIONS, "-o", "clean/")["appended"]["run"] == 3
    assert "not found" in sieve.refusal("dedup", "absent.jsonl", *OPTIONS)


def test_mistakes_are_pointed_out(sieve):
    first = sieve.run("dedup", day(1), *OPTIONS)
    assert "a new corpus" in first.stdout and first.stderr == ""
    for name, is_alike in ("Corpsu.lance", True), ("corpos.lance", True), ("archive.lance", False):
        done = sieve.run("dedup", "day1.parquet", "--tau", 0.95, "--append", "--against", name)
        assert ("'corpus.lance' is beside it" in done.stderr) == is_alike
        shutil.rmtree(name)
    assert "--tau is 0.9, and was 0.95 in run 1" in sieve.run("dedup", day(2), "--tau", 0.9, *DAILY).stderr
    datafusion_sieve.undo("corpus.lance")
    assert sieve.run("dedup", day(2), *OPTIONS).stderr == ""
    assert "--metric was cosine" in sieve.refusal("dedup", day(3), *OPTIONS, "--metric", "dot")
    with pytest.raises(ValueError, match="`metric` was cosine"):
        append(day(3), metric="l2")


def test_a_model_that_had_no_recorded_hash_is_known_by_it_from_the_next_run(sieve, tmp_path_factory):
    model = static_model(tmp_path_factory.mktemp("static"))
    options = ("--text", "body", "--model", model, *DAILY)
    sieve.dedup(lines("day.jsonl", [{"body": "red fox runs"}]), *options)
    corpus().update_field_metadata({"embedding": {"sieve:model_hash": None}})
    corpus().update_metadata({"sieve:corpus": None})
    assert sieve.dedup(lines("empty.jsonl", []), *options)["appended"]["run"] == 2
    weights = Path(model) / "model.safetensors"
    content = weights.read_bytes()
    weights.write_bytes(content[:-4] + bytes([content[-4] ^ 1]) + content[-3:])
    assert "files of --model have changed" in sieve.refusal("dedup", "day.jsonl", *options)


def shingles(text, ngram):
    words = text.split()
    return {tuple(words[at : at + ngram]) for at in range(max(1, len(words) - ngram + 1))}


@pytest.mark.parametrize("metric", ["jaccard", "identical"])
def test_days_of_texts_add_up_to_one_pass_and_a_repeated_day_adds_nothing(sieve, metric):
    random = np.random.default_rng(0)
    originals = random.integers(1000, size=(25, 30))
    texts = [None, "", "first"]
    for original in originals[random.integers(25, size=87)]:
        edited = np.where(random.random(30) < 0.04, random.integers(1000, size=30), original)
        texts.append(" ".join(f"w{word}" for word in edited))

    def match(a, b):
        if metric == "identical":
            return a == b
        a, b = shingles(a, 2), shingles(b, 2)
        return len(a & b) >= 0.8 * len(a | b)

    kept = []
    for at, text in enumerate(texts):
        if not text or not any(texts[other] and match(text, texts[other]) for other in kept):
            kept.append(at)
    options = ("--metric", metric, *DAILY, *(("--ngram", 2) if metric == "jaccard" else ()))
    assert sieve.dedup(lines("empty.jsonl", []), *options)["appended"]["rows"] == 0
    for start in 0, 30, 60:
        rows = [{"id": at, "body": texts[at]} for at in range(start, start + 30)]
        outputs = "--duplicates", f"dropped{start}.parquet", "--report", f"{start}.html"
        first = sieve.dedup(lines("day.jsonl", rows), *options, *outputs)
        assert first["appended"]["rows"] == first["kept"]
        assert set(pq.read_table(outputs[1])["duplicate_of"].to_pylist()) <= set(stored("id")["id"])
        assert sieve.dedup("day.jsonl", *options, "--text", "BODY")["appended"]["rows"] == 0
    assert stored("id", "body") == {"id": kept, "body": [texts[at] for at in kept]} and 25 < len(kept) < 90
    assert sieve.dedup("empty.jsonl", *options)["appended"]["run"] == 7
    assert set(history("metric")) == {(metric,)}


def test_a_corpus_of_wording_refuses_another_way_of_comparing(sieve):
    def chat(question, **more):
        turns = [{"role": "user", "content": question, **more}, {"role": "assistant", "content": "yes"}]
        return {"messages": turns, "title": question}

    usual = {"--metric": "jaccard", "--ngram": 3, "--text": "messages", "--role": "User"}

    def flags(changes):
        return [*DAILY, *(part for pair in (usual | changes).items() if pair[1] for part in pair)]

    sieve.dedup(lines("day.jsonl", [chat("is it so", name="a")]), *flags({}))
    record = {"format": 2, "metric": "jaccard", "ngram": 3, "text": ["messages"], "roles": ["user"]}
    assert json.loads(corpus().metadata["sieve:corpus"]) == record
    lines("day.jsonl", [chat("Is it so?"), chat("is it not")])
    for changes, reason in [
        ({"--ngram": None}, "--ngram was 3"),
        ({"--role": None}, "--role was user"),
        ({"--text": "title"}, "--text was messages"),
        ({"--metric": "identical", "--ngram": None}, "--metric was jaccard"),
        ({"--metric": None, "--ngram": None}, "--metric was jaccard"),
        ({"--metric": "containment"}, "--append cannot add"),
        ({"--against-text": "title"}, "leave out --against-text"),
    ]:
        assert reason in sieve.refusal("dedup", "day.jsonl", *flags(changes))
    assert sieve.dedup("day.jsonl", *flags({"--role": "user"}))["appended"]["rows"] == 1
    assert stored("title") == {"title": ["is it so", "is it not"]}


@pytest.mark.parametrize(
    ("kind", "metric"), [("IVF_RQ", "cosine"), ("IVF_RQ", "l2"), ("IVF_FLAT", "dot"), ("IVF_SQ", "cosine")]
)
def test_optimize_keeps_files_and_segments_few_for_an_index_of_any_metric(sieve, kind, metric):
    values = normal(680)
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    dataset = lance.write_dataset(table(values[:600]), "corpus.lance", max_rows_per_file=100)
    dataset.create_index("embedding", kind, metric=metric, num_partitions=3)
    dataset.delete("id < 50")
    db = datafusion_sieve.connect()
    for start in range(600, 680, 20):
        lance.write_dataset(table(values[start : start + 20], start), "corpus.lance", mode="append")
        db.sql("OPTIMIZE TABLE 'corpus.lance'")
    stats = corpus().stats.index_stats("embedding_idx")
    assert (stats["num_unindexed_rows"], stats["num_indices"]) == (0, 2) and len(corpus().get_fragments()) <= 3
    version = corpus().version
    db.sql("OPTIMIZE TABLE 'corpus.lance'")
    assert corpus().version == version
    assert np.array_equal(corpus().to_table()["embedding"].to_pylist(), values[50:])
    for row in 50, 333, 610, 679:
        nearest = {"column": "embedding", "q": values[row], "k": 1, "nprobes": 3, "refine_factor": 10}
        assert corpus().to_table(nearest=nearest)["id"].to_pylist() == [row]
    db.register("q", table(values))
    call = f"vector_search('corpus.lance', q.embedding, {0.01 if metric == 'l2' else 0.99}, 1, 'full', metric => '{metric}')"
    found = db.sql(f"SELECT query_id, match_id FROM {call} ORDER BY 1").to_arrow()
    assert found["query_id"].to_pylist() == found["match_id"].to_pylist() == list(range(50, 680))


def test_optimize_does_not_merge_files_whose_dictionaries_lance_would_corrupt(sieve):
    for start in 0, 100, 200:
        labels = pa.array(map(str, range(start, start + 100))).dictionary_encode()
        rows = pa.table({"label": labels.cast(pa.dictionary(pa.int8(), pa.string()))})
        lance.write_dataset(rows, "corpus.lance", mode="append" if start else "create")
    assert "dictionary keys" in sieve.run("-c", "OPTIMIZE TABLE 'corpus.lance'").stderr
    assert corpus().version == 3


def test_vacuum_removes_only_the_versions_that_are_old_and_not_tagged(sieve):
    for number in 1, 2, 3:
        append(day(number))
    corpus().tags.create("first", 1)
    sieve.run("-c", "OPTIMIZE TABLE 'corpus.lance'")
    whole, count = stored(), corpus().version
    for clause in "", "retain 1 minute", f"RETAIN {2**63} DAYS":
        assert sieve.select(f"VACUUM 'corpus.lance' {clause}") == [("0", "0")]
    for clause in "RETAIN 1 YEAR", "RETAIN 0.5 DAYS", "RETAIN -1 DAYS", "RETAIN 0", "TO 0 PERCENT", "BOOST":
        sieve.refusal("-c", f"VACUUM 'corpus.lance' {clause}")
    assert "VACUUM table" in sieve.refusal("-c", "VACUUM")
    [(versions, size)] = sieve.select("VACUUM 'corpus.lance' RETAIN 0 HOURS; -- now")
    assert int(versions) == count - 2 and int(size) > 0
    assert [version["version"] for version in corpus().versions()] == [1, count]
    assert stored() == whole and len(history("run")) == 3
    assert append(day(4))["run"] == 4
