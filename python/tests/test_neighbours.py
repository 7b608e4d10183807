"""`outliers`, `representatives`, `within` and `metric` against brute force."""

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import similarities, vectors

import datafusion_sieve as sieve

VALUES = vectors()


def typicality(values, k):
    """NaN for a row that cannot match."""
    scores = similarities(values, values)
    np.fill_diagonal(scores, np.nan)
    return -np.sort(-scores, axis=1)[:, :k].mean(axis=1)


@pytest.mark.parametrize(("share", "k", "count"), [(0.1, 10, 30), (0.0, 1, 0), (1.0, 3, 299)])
def test_outliers_are_the_least_like_their_neighbours(share, k, count):
    found, scores = sieve.outliers(VALUES, share, k=k).to_pydict(), typicality(VALUES, k)
    assert found["score"] == pytest.approx(np.sort(scores)[:count])
    assert found["score"] == pytest.approx(scores[found["position"]])
    assert len(set(found["position"])) == count


def test_representatives_come_one_from_each_cluster():
    random = np.random.default_rng(1)
    clusters = random.integers(5, size=90)
    values = np.eye(16)[clusters] + 0.05 * random.standard_normal((90, 16))
    found, scores = sieve.representatives(values, 5).to_pydict(), typicality(values, 10)
    assert sorted(clusters[found["position"]]) == [0, 1, 2, 3, 4]
    assert found["position"][0] == scores.argmax()
    assert found["score"] == pytest.approx(scores[found["position"]])
    assert sorted(sieve.representatives(values[:4], 10)["position"].to_pylist()) == [0, 1, 2, 3]


def test_no_neighbours_and_bad_arguments():
    assert len(sieve.outliers(VALUES[:1])) == len(sieve.representatives(VALUES[:0])) == 0
    with pytest.raises(ValueError, match="`share`"):
        sieve.outliers(VALUES, 10)
    with pytest.raises(ValueError, match="`n`"):
        sieve.representatives(VALUES, 0)
    with pytest.raises(ValueError, match="`metric`"):
        sieve.dedup(VALUES, 1, metric="l1")


def test_texts_have_outliers():
    class LetterCounts:
        def encode(self, texts):
            return np.array([[text.count(letter) for letter in "abcxyz"] for text in texts])

    found = sieve.outliers(["abc", "aabc", "xyz", "abbc"], 0.25, k=2, model=LetterCounts())
    assert found["position"].to_pylist() == [2]


@pytest.mark.parametrize(
    "labels",
    [
        pa.array([1, 2, None]),
        pa.array([0.5, float("nan"), None]),
        pa.array(["a", "b", None]).dictionary_encode(),
        pa.array([{"shelf": 1}, {"shelf": None}, {"shelf": 2}]),
    ],
)
def test_within_applies_before_the_best_are_picked_and_positions_follow_the_files(labels, tmp_path):
    groups = np.random.default_rng(0).integers(3, size=len(VALUES))
    rows = pa.table({"embedding": list(VALUES), "group": labels.take(groups)})
    (tmp_path / "rows").mkdir()
    for at in range(3):
        pq.write_table(rows[100 * at : 100 * at + 100], tmp_path / f"rows/{at}.parquet", row_group_size=30)
    scores = np.where(groups[:, None] == groups, similarities(VALUES, VALUES), np.nan)
    options = {"within": "group", "window": "exact", "threads": 3}

    found = sieve.pairs(tmp_path / "rows", 0.5, **options)
    assert np.array_equal(np.c_[found["a"], found["b"]], np.argwhere(np.triu(scores >= 0.5, 1)))
    best = -np.sort(-scores, axis=1)
    for corpus in (rows, lance.write_dataset(rows, tmp_path / "rows.lance")):
        found = sieve.search(corpus, tmp_path / "rows", -1, 3, **options).to_pydict()
        assert found["similarity"] == pytest.approx(np.delete(best, 7, axis=0)[:, :3].ravel())
        assert found["similarity"] == pytest.approx(scores[found["query"], found["match"]])
    found = sieve.outliers(tmp_path / "rows", 1, k=3, **options).to_pydict()
    assert found["score"] == pytest.approx(best[found["position"], 1:4].mean(axis=1))


def test_l2_in_each_call():
    values = np.float64(VALUES) + 100
    distances = np.linalg.norm(values[:, None] - values, axis=2)
    pairs = sieve.pairs(values, 2.0, metric="l2").to_pydict()
    assert [pairs["a"], pairs["b"]] == [side.tolist() for side in np.nonzero(np.triu(distances <= 2, 1))]
    assert pairs["distance"] == pytest.approx(distances[pairs["a"], pairs["b"]])
    nearest = sieve.search(values, values[:5], 100, 3, metric="l2")
    assert nearest["distance"].to_pylist() == pytest.approx(np.sort(distances[:5])[:, :3].ravel())

    result = sieve.dedup(values, 2.0, metric="l2")
    for tau in (2.0, 0.7):
        keep = np.zeros(len(values), bool)
        for row in range(len(values)):
            keep[row] = not (keep & (distances[row] <= tau)).any()
        dropped = result.at(tau).duplicates.to_pydict()
        assert np.array_equal(result.at(tau).keep, keep)
        assert dropped["duplicate_distance"] == pytest.approx(distances[dropped["position"], dropped["duplicate_of"]])
    with pytest.raises(ValueError, match="at most"):
        result.at(3)


def test_dot_products_count_length():
    found = sieve.search([[1.0, 0.0], [5.0, 5.0], [0.0, 0.0]], [2.0, 0.0], 0, metric="dot").to_pydict()
    assert (found["match"], found["similarity"]) == ([1, 0, 2], [10, 2, 0])


def test_a_file_may_be_searched_for_its_own_rows(tmp_path):
    path = tmp_path / "rows.parquet"
    rows = pa.table({"embedding": list(VALUES)})
    pq.write_table(rows, path)
    found = sieve.search(path, path, 0.5, window="exact")
    assert len(found) > 0
    assert found.equals(sieve.search(rows, rows, 0.5, window="exact"))
    with pytest.raises(ValueError, match="duplicate of itself"):
        sieve.dedup(path, 0.5, against=path)
