"""`dedup`, `search` and `pairs` against brute force."""

import lance
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import greedy, similarities, vectors

import datafusion_sieve as sieve

VALUES = vectors()


def test_duplicates_name_the_most_similar_kept_row_ahead():
    result, scores = sieve.dedup(VALUES, 0.9), similarities(VALUES, VALUES)
    duplicates = result.duplicates.to_pandas()
    assert duplicates.position.tolist() == np.flatnonzero(~result.keep).tolist()
    for row in duplicates.itertuples():
        best = np.nanmax(scores[row.position, : row.position][result.keep[: row.position]])
        assert result.keep[row.duplicate_of]
        assert row.duplicate_similarity == pytest.approx(best) == scores[row.position, row.duplicate_of]
        assert row.group_size == 1 + (duplicates.duplicate_of == row.duplicate_of).sum()
    right = {"tau": 0.9, "rows": 300, "kept": result.keep.sum(), "dropped": len(duplicates), "unusable": 1}
    assert result.summary.items() >= right.items()


@pytest.mark.parametrize("rule", ["greedy", "earlier", "components"])
def test_a_higher_threshold_is_that_of_a_new_run(rule):
    # With a cluster too dense for its pairs to be listed.
    values = np.concatenate([VALUES, VALUES[0] + 0.2 * vectors(80, seed=1)])
    result = sieve.dedup(values, 0.8, rule=rule, window="exact")
    for tau in (0.8, 0.95, 0.99):
        again, fresh = result.at(tau), sieve.dedup(values, tau, rule=rule, window="exact")
        assert again.duplicates.equals(fresh.duplicates) and np.array_equal(again.kept, fresh.kept)
    with pytest.raises(ValueError, match="`tau`"):
        result.at(0.7)


def test_a_result_writes_shards_back_and_compresses_text(tmp_path):
    (tmp_path / "in").mkdir()
    frame = pd.DataFrame({"n": range(4), "v": [[1.0, 0.0], [0.0, 1.0], [2.0, 0.0], [1.0, -1.0]]})
    for name, part in [("a.jsonl.gz", frame[:2]), ("b.jsonl", frame[2:])]:
        part.to_json(tmp_path / "in" / name, orient="records", lines=True)
    result = sieve.dedup(tmp_path / "in", 0.99)
    result.write(f"{tmp_path}/clean/")
    result.write(tmp_path / "clean.jsonl.xz")
    names = ["clean/a.jsonl.gz", "clean/b.jsonl", "clean.jsonl.xz"]
    assert [list(pd.read_json(tmp_path / name, lines=True).n) for name in names] == [[0, 1], [3], [0, 1, 3]]
    result.write(tmp_path / "all.csv", mark=True, duplicates=tmp_path / "dropped.csv", locate=True)
    assert list(pd.read_csv(tmp_path / "all.csv").keep) == [True, True, False, True]
    assert list(pd.read_csv(tmp_path / "dropped.csv").file) == [str(tmp_path / "in/b.jsonl")]
    with pytest.raises(ValueError, match="no shards"):
        sieve.dedup(frame, 0.99).write(f"{tmp_path}/frame/")


def test_order_groups_and_target_rows():
    quality = np.random.default_rng(1).permutation(300)
    frame = pd.DataFrame({"quality": quality, "half": np.arange(300) // 150, "embedding": list(VALUES)})
    best_first = greedy(VALUES, order=np.argsort(-quality))
    assert np.array_equal(sieve.dedup(frame, 0.9, order_by="quality DESC").keep, best_first)
    assert np.array_equal(
        sieve.dedup(frame, 0.9, within="half").keep, np.r_[greedy(VALUES[:150]), greedy(VALUES[150:])]
    )
    assert abs(len(sieve.dedup(frame, target_rows=240).kept) - 240) <= 2


def test_references_of_several_kinds(tmp_path):
    pq.write_table(pa.table({"embedding": list(VALUES[:50])}), tmp_path / "test.parquet")
    against = [tmp_path / "test.parquet", VALUES[50:100], pd.DataFrame({"v": list(VALUES[100:150])})]
    result = sieve.dedup(VALUES[150:], 0.9, against=against, self_match=False)
    scores = np.nan_to_num(similarities(VALUES[150:], VALUES[:150]))
    assert np.array_equal(result.keep, scores.max(axis=1) < 0.9)
    assert np.array_equal(sieve.dedup(VALUES[150:], 0.9, against=VALUES[:150], self_match=False).keep, result.keep)


def test_outputs_replace_nothing_unless_forced(tmp_path):
    result = sieve.dedup(VALUES, 0.9)
    result.write(tmp_path / "clean.npy")
    result.report(tmp_path / "report.html")
    assert np.array_equal(np.load(tmp_path / "clean.npy"), result.kept)
    assert "<html" in (tmp_path / "report.html").read_text()
    with pytest.raises(ValueError, match="force"):
        result.at(0.99).write(tmp_path / "clean.npy")
    result.at(0.99).write(tmp_path / "clean.npy", force=True)
    assert len(np.load(tmp_path / "clean.npy")) == greedy(VALUES, 0.99).sum()


def best_matches(corpus, queries, tau, k):
    rows = []
    for query, scores in enumerate(similarities(queries, corpus)):
        # Rounded, so that copies tie whatever the order of NumPy's sums.
        order = [at for at in np.argsort(-scores.round(12), kind="stable") if scores[at] >= tau]
        rows += [(query, at, pytest.approx(scores[at]), rank) for rank, at in enumerate(order[:k], 1)]
    return rows


def rows_of(table):
    return [tuple(row.values()) for row in table.to_pylist()]


@pytest.mark.parametrize("k", [1, 3, None])
def test_search(k):
    found = sieve.search(VALUES, VALUES[:60].astype(np.float64), tau=0.4, k=k)
    assert found.column_names == ["query", "match", "similarity", "rank"]
    assert rows_of(found) == best_matches(VALUES, VALUES[:60], 0.4, k)
    assert rows_of(sieve.search(VALUES, VALUES[3], 0.4, k)) == best_matches(VALUES, VALUES[3:4], 0.4, k)


def test_search_gives_positions_among_the_live_rows_of_an_indexed_dataset(tmp_path):
    column = pa.FixedSizeListArray.from_arrays(VALUES.ravel(), 24)
    dataset = lance.write_dataset(pa.table({"id": range(300), "vector": column}), tmp_path / "t.lance")
    dataset.create_index("vector", "IVF_FLAT", metric="cosine", num_partitions=4)
    dataset.delete("id % 3 = 0")
    live = VALUES[np.arange(300) % 3 > 0]
    assert rows_of(sieve.search(dataset, VALUES[:40], 0.5)) == best_matches(live, VALUES[:40], 0.5, 10)


def test_pairs_are_those_of_brute_force_even_in_a_dense_cluster():
    values = np.concatenate([VALUES, np.repeat(VALUES[:1], 50, axis=0)])
    scores = similarities(values, values)
    right = [(a, b, pytest.approx(scores[a, b])) for a, b in np.argwhere(np.triu(scores >= 0.9, 1))]
    found = sieve.pairs(values, 0.9)
    assert found.column_names == ["a", "b", "similarity"] and rows_of(found) == right
    assert sieve.pairs(values[:1], 0.9).num_rows == 0


def test_a_message_about_self_match_is_not_in_sql():
    with pytest.raises(ValueError, match="a false `self_match` leaves nothing to compare with"):
        sieve.dedup(VALUES, 0.9, self_match=False)
