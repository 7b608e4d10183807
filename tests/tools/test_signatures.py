"""A corpus of texts stores signatures, by which a day chooses the rows to read. A run that reads them all is the oracle."""

import datetime
import decimal
import shutil

import datafusion_sieve
import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from executors import Cluster
from test_append import DAILY, lines, stored

COLUMN = "sieve_signature"
METRICS = ["jaccard", "identical"]


def corpus():
    return lance.dataset("corpus.lance")


def texts(count, seed=0):
    """They have nothing in common, and from 20 to 400 words."""
    random = np.random.default_rng(seed)
    return [" ".join(f"w{n}" for n in random.integers(10**6, size=random.integers(20, 400))) for _ in range(count)]


def edited(text, share, random):
    """A run of its words is replaced, so that the similarity is about `(1 - share) / (1 + share)`."""
    words = text.split()
    count = round(share * len(words))
    return " ".join([f"e{n}" for n in random.integers(10**6, size=count)] + words[count:])


def rows(bodies, first=0):
    return pa.table({"id": pa.array(range(first, first + len(bodies)), pa.int64()), "body": bodies})


def append(table, metric, **options):
    options = {"text": "body", "against": "corpus.lance", "append": True} | options
    return datafusion_sieve.dedup(table, metric=metric, **options).summary["appended"]


@pytest.mark.parametrize(
    "flags",
    [
        ("--metric", "jaccard"),
        ("--metric", "jaccard", "--tau", 0.55, "--locate"),
        ("--metric", "jaccard", "--tau", 0.2),
        ("--metric", "jaccard", "--id", "meta.n", "--within", "meta.site"),
        ("--metric", "jaccard", "--confirm", "a.meta.n % 3 = 0"),
        ("--metric", "identical", "--id", "meta.n"),
    ],
)
def test_a_day_drops_what_it_would_if_it_read_the_whole_corpus(sieve, flags):
    random = np.random.default_rng(1)
    old = texts(300)
    new = [edited(old[at], random.choice([0, 0.05, 0.1, 0.11, 0.28]), random) for at in range(0, 300, 3)]

    def day(bodies, first):
        numbered = enumerate(bodies, first)
        return lines("day.jsonl", [{"page": {"body": body}, "meta": {"n": n, "site": n % 2}} for n, body in numbered])

    options = ("--text", "page.body", *flags, "--force")
    for start in 0, 100, 200:
        sieve.dedup(day(old[start : start + 100], start), *options, *DAILY, "--duplicates", "none.parquet")
    corpus().delete("meta.n % 7 = 3")
    day(new + texts(10, 2), 1000)
    whole = sieve.dedup("day.jsonl", *options, "--against", "corpus.lance", "--duplicates", "whole.parquet")
    daily = sieve.dedup("day.jsonl", *options, *DAILY, "--duplicates", "daily.parquet", "--report", "report.html")
    assert pq.read_table("daily.parquet").equals(pq.read_table("whole.parquet"))
    assert daily["appended"]["rows"] == whole["kept"] and whole["dropped"] > 10
    assert corpus().to_table()[COLUMN].null_count == 0


@pytest.mark.parametrize("metric", METRICS)
def test_a_stale_signature_hides_a_match_from_all_but_an_exact_run_and_never_makes_one(sieve, metric):
    *old, other = texts(11)
    append(rows(old), metric)
    corpus().update({"body": f"'{other}'"}, "id = 3")
    assert append(rows([other], 20), metric, window="exact")["rows"] == 0
    assert append(rows([other], 20), metric)["rows"] == 1
    assert append(rows(old[3:5], 21), metric)["rows"] == 1
    corpus().drop_columns([COLUMN])
    corpus().delete("id = 20")
    for _ in range(2):
        assert append(rows([other], 30), metric)["rows"] == 0 and COLUMN in corpus().schema.names


@pytest.mark.parametrize("stable_ids", [False, True])
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.filterwarnings("ignore::datafusion_sieve.SieveWarning")
def test_the_first_run_on_another_writers_table_signs_its_rows_in_the_same_commit(sieve, metric, stable_ids):
    bodies = texts(60)
    bodies[5] = None
    first = rows(bodies[:50]).append_column("score", pa.array(range(50)))
    lance.write_dataset(first, "corpus.lance", max_rows_per_file=20, enable_stable_row_ids=stable_ids)
    corpus().delete("id % 4 = 0 OR id BETWEEN 15 AND 22")
    before = corpus().to_table()
    arrivals = rows(bodies[49:], 49).append_column("score", pa.array([0.5] * 11)).append_column("more", [["x"] * 11])
    assert append(arrivals, metric, add_columns=True)["version"] == corpus().version == 3
    corpus().validate()
    after = corpus().to_table()
    assert after["id"].to_pylist() == before["id"].to_pylist() + list(range(50, 60))
    assert after["score"].to_pylist() == before["score"].to_pylist() + [0.5] * 10
    append(after, metric, against="elsewhere.lance")
    assert lance.dataset("elsewhere.lance").to_table().to_pydict() == after.to_pydict()
    assert after[COLUMN].null_count == 0 and len(set(after[COLUMN].to_pylist())) == len(after)
    datafusion_sieve.undo("corpus.lance")
    assert corpus().to_table().equals(before)


@pytest.mark.parametrize("metric", METRICS)
def test_rows_with_no_signature_are_read_and_once_they_are_many_signed(sieve, metric):
    bodies = texts(110)
    append(rows(bodies[:100]), metric)
    lance.write_dataset(rows(bodies[100:101], 100), "corpus.lance", mode="append")
    sieve.run("-c", f"INSERT INTO 'corpus.lance' (id, body) VALUES (101, '{bodies[101]}')")
    assert append(rows(bodies[99:103], 200), metric)["rows"] == 1
    sieve.run("-c", "OPTIMIZE TABLE 'corpus.lance'")
    assert corpus().to_table()[COLUMN].null_count == 2
    lance.write_dataset(rows(bodies[103:], 103), "corpus.lance", mode="append")
    for _ in range(2):
        assert append(rows(bodies[90:], 300), metric)["rows"] == 0
        assert corpus().to_table()[COLUMN].null_count == 0 and corpus().count_rows() == 110


def test_a_copy_that_is_compared_in_another_way_gets_other_signatures(sieve):
    bodies = texts(20)
    append(rows(bodies), "jaccard")
    for name, metric, options in ("a.lance", "jaccard", {"ngram": 2}), ("b.lance", "identical", {}):
        sieve.run("-c", f"COPY (SELECT * FROM 'corpus.lance') TO '{name}'")
        for _ in range(2):
            assert append(rows(bodies[:5]), metric, against=name, **options)["rows"] == 0
        assert lance.dataset(name).schema.names == ["id", "body", COLUMN]
    # The signatures are taken neither for a second column of texts nor for vectors.
    assert sieve.dedup("corpus.lance", "--metric", "jaccard")["kept"] == 20
    sieve.refusal("dedup", "corpus.lance", "--tau", 0.9)


def test_a_users_own_column_of_that_name_is_not_written_over(sieve):
    own = rows(texts(3)).append_column(COLUMN, [["a", "b", "c"]])
    with pytest.raises(ValueError, match=f"the input has a column '{COLUMN}'"):
        append(own, "jaccard")
    lance.write_dataset(own, "corpus.lance")
    with pytest.raises(ValueError, match=f"'corpus.lance' has a column '{COLUMN}'"):
        append(rows(texts(1, 1)), "jaccard")


def test_a_legacy_table_is_appended_to_with_no_signatures(sieve):
    bodies = texts(6)
    lance.write_dataset(rows(bodies[:4]), "corpus.lance", data_storage_version="legacy")
    assert append(rows(bodies[3:], 3), "jaccard")["rows"] == 2
    assert stored() == rows(bodies).to_pydict()


NOON = datetime.datetime(2020, 1, 1, 12)


@pytest.mark.parametrize(
    ("values", "first", "second"),
    [
        (["a", "b", "c"], pa.string(), pa.large_string()),
        (["a", "b", "c"], pa.dictionary(pa.int8(), pa.string()), pa.string_view()),
        ([b"a", b"b", b"c"], pa.binary(), pa.large_binary()),
        ([1, 2, 3], pa.int8(), pa.int64()),
        ([1, 2, 3], pa.int64(), pa.uint64()),
        ([1, 2, 3], pa.int64(), pa.float64()),
        ([1, 2, 3], pa.float32(), pa.int64()),
        ([0.5, float("nan"), -0.0], pa.float32(), pa.float64()),
        ([NOON.replace(day=day) for day in (1, 2, 3)], pa.timestamp("s"), pa.timestamp("ns")),
        ([NOON.date().replace(day=day) for day in (1, 2, 3)], pa.date32(), pa.date32()),
        ([decimal.Decimal(n) / 4 for n in (1, 2, 3)], pa.decimal128(5, 2), pa.decimal128(9, 4)),
        ([[1], [1, None], [None, 1]], pa.list_(pa.int16()), pa.large_list(pa.int32())),
        ([[("k", n)] for n in (1, 2, 3)], pa.map_(pa.string(), pa.int8()), pa.map_(pa.string(), pa.int8())),
        (
            [{"a": 1, "b": "x"}, {"a": None, "b": "x"}, {"a": 1, "b": None}],
            pa.struct({"a": pa.int8(), "b": pa.string()}),
            pa.struct({"b": pa.string(), "a": pa.int64()}),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::datafusion_sieve.SieveWarning")
def test_identical_values_are_found_whatever_type_holds_them_that_day(sieve, values, first, second):
    append(rows(pa.array([*values[:2], None], first)), "identical")
    later = rows(pa.array(values, second), 10)
    assert append(later.slice(1), "identical")["rows"] == 1
    assert append(later, "identical")["rows"] == 0
    assert len(set(stored(COLUMN)[COLUMN])) == 4


@pytest.mark.filterwarnings("ignore::datafusion_sieve.SieveWarning")
def test_identical_values_are_found_after_their_integers_have_become_floats(sieve):
    def day(*weights):
        return lines("day.jsonl", [{"body": [{"role": "user", "weight": weight}]} for weight in weights])

    days = (1, 2, 3), (1, 0.5), (2, 0.5, 4), (3,)
    assert [append(day(*weights), "identical")["rows"] for weights in days] == [3, 1, 1, 0]
    # As floats, these two would be equal.
    with pytest.raises(Exception, match="too large to be a float"):
        append(day(2**53, 2**53 + 1), "identical")


def test_executors_compare_integers_with_floats_too(sieve, tmp_path_factory):
    for name, weights in ("seen.jsonl", [1, 2]), ("day.jsonl", [0.5, 2]):
        lines(name, [{"body": [{"weight": weight}]} for weight in weights])
    with Cluster(tmp_path_factory.mktemp("cluster"), 1) as cluster:
        flags = "--text", "body", "--metric", "identical", "--cluster", cluster.url
        sieve.dedup("day.jsonl", *flags, "--against", "seen.jsonl", "-o", "kept.parquet")
        assert "opening the table" in cluster.logs()
    assert pq.read_table("kept.parquet")["body"].to_pylist() == [[{"weight": 0.5}]]


def test_the_order_in_which_columns_are_named_does_not_count(sieve):
    table = pa.table({"a": ["x", "y"], "b": [1, 2]})
    append(table, "identical", text=["a", "b"])
    assert append(table, "identical", text=["b", "a"])["rows"] == 0


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("metric", METRICS)
def test_json_that_is_compared_is_stored_as_it_came_so_that_a_repeated_day_adds_nothing(sieve, metric, nested):
    bodies = pa.array(['{"z": "one two",  "a": "three four"}', '{"y": 1.50, "b": [ ]}'], pa.json_())
    table = rows(pa.StructArray.from_arrays([bodies], ["json"]) if nested else bodies)
    text = "body.json" if nested else "body"
    assert [append(table, metric, text=text)["rows"] for _ in range(2)] == [2, 0]
    assert stored("body")["body"] == table["body"].to_pylist()
    shutil.rmtree("corpus.lance")
    lance.write_dataset(table, "corpus.lance")
    with pytest.raises(ValueError, match="'body' holds JSON"):
        append(table, metric, text=text)
