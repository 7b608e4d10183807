"""`JOIN ... NEAREST`, `min_by` and a sort by a subquery's vector run as searches. NumPy is the oracle."""

import datafusion_sieve
import lance
import numpy as np
import pyarrow as pa
import pytest

VECTORS = np.random.default_rng(0).standard_normal((36, 4))
UNITS = VECTORS / np.linalg.norm(VECTORS, axis=1, keepdims=True)
QUERIES, ROWS = range(30, 36), range(30)
COSINE = "cosine_similarity(q.v, t.v)"


def nearest(query, count):
    return np.argsort(-UNITS[ROWS] @ UNITS[query])[:count].tolist()


@pytest.fixture(params=["memory", "lance"])
def db(request, tmp_path):
    """Row 98 of `t` and row 99 of `q` have no vector."""

    def table(ids, unusable):
        vectors = pa.array([None, *VECTORS[ids].tolist()], pa.list_(pa.float64(), 4))
        return pa.table({"id": [unusable, *ids], "v": vectors})

    db = datafusion_sieve.connect()
    db.register("q", table(QUERIES, 99))
    if request.param == "memory":
        db.register("t", table(ROWS, 98))
    else:
        lance.write_dataset(table(ROWS, 98), tmp_path / "t.lance")
        db.sql(f"CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION '{tmp_path}/t.lance'")
        db.sql("CREATE INDEX ON t USING ivf_flat (v)")
    return db


def rows(db, statement):
    return list(zip(*(column.to_pylist() for column in db.sql(statement).to_arrow().columns), strict=True))


def searched(db, statement):
    """Its rows, which are the same with no search."""
    assert "ThresholdIvfExec" in str(rows(db, f"EXPLAIN {statement}"))
    found = rows(db, statement)
    db.sql("SET sieve.rewrite_joins = false")
    assert rows(db, statement) == found
    db.sql("SET sieve.rewrite_joins = true")
    return found


@pytest.mark.parametrize(
    ("join", "count"),
    [
        ("JOIN t EXACT NEAREST 1 BY DISTANCE t.v <=> q.v", 1),
        (f"INNER JOIN t approx nearest 3 /* best */ by similarity {COSINE}", 3),
        (f"LEFT JOIN (SELECT * FROM t) AS t NEAREST BY DISTANCE 1 - {COSINE}", 1),
        (f"LEFT OUTER JOIN t t EXACT NEAREST 50 BY SIMILARITY {COSINE}", 50),
    ],
)
def test_a_nearest_join_gives_each_query_its_best_rows_that_have_a_score(db, join, count):
    expected = [(query, row) for query in QUERIES for row in sorted(nearest(query, count))]
    expected += [(99, None)] * join.startswith("LEFT")
    assert searched(db, f"SELECT q.id, t.id FROM q {join} ORDER BY 1, 2") == expected


def test_a_nearest_join_goes_with_other_joins_and_takes_any_score(db):
    join = "q JOIN t NEAREST BY DISTANCE q.v <=> t.v"
    expected = [(query, nearest(query, 1)[0]) for query in QUERIES]
    assert searched(db, f"SELECT q.id, u.id FROM {join} JOIN t u ON u.id = t.id ORDER BY 1") == expected
    assert searched(db, f"SELECT q.id, t.id FROM ({join}) WHERE q.id < 32 ORDER BY 1") == expected[:2]
    by_number = "SELECT t.id FROM q JOIN t NEAREST 2 BY DISTANCE abs(q.id - t.id) WHERE q.id = 99 ORDER BY 1"
    assert rows(db, by_number) == [(29,), (98,)]
    assert rows(db, "SELECT 1 AS nearest, 2 AS distance ORDER BY distance") == [(1, 2)]
    with pytest.raises(datafusion_sieve.Error, match="takes a JOIN or a LEFT JOIN"):
        rows(db, "SELECT * FROM q RIGHT JOIN t NEAREST BY DISTANCE q.v <=> t.v")


@pytest.mark.parametrize(
    "tables",
    [
        "q JOIN t NEAREST 0 BY DISTANCE q.v <=> t.v",
        "q JOIN t NEAREST 1.5 BY DISTANCE q.v <=> t.v",
        "q JOIN t ON q.id < t.id NEAREST BY DISTANCE q.v <=> t.v",
        "q, t NEAREST BY DISTANCE q.v <=> t.v",
        "q JOIN t NEAREST BY DISTANCE q.v <=> t.v OR q.id = t.id",
    ],
)
def test_a_nearest_join_that_is_miswritten_gets_its_usage(tables):
    with pytest.raises(datafusion_sieve.Error, match="write q JOIN t"):
        datafusion_sieve.connect().sql(f"SELECT * FROM {tables}")


def test_pairs_with_no_score_can_be_left_out_where_they_would_come_first(db):
    best = f"SELECT t.id FROM t WHERE {COSINE} IS NOT NULL ORDER BY {COSINE} DESC LIMIT 1"
    expected = [(query, nearest(query, 1)[0]) for query in QUERIES] + [(99, None)]
    assert searched(db, f"SELECT q.id, ({best}) AS best FROM q ORDER BY 1") == expected


def test_min_by_and_max_by_pass_over_null_keys(db):
    expected = [(query, nearest(query, 1)[0]) for query in QUERIES] + [(99, None)]
    for best in "min_by(t.id, t.v <=> q.v)", f"max_by(t.id, {COSINE})":
        assert searched(db, f"SELECT q.id, {best} FROM q, t GROUP BY q.id ORDER BY 1") == expected
        assert searched(db, f"SELECT q.id, (SELECT {best} FROM t) FROM q ORDER BY 1") == expected
    values = "(VALUES ('a', NULL, true), (NULL, 1, NULL), ('c', 2, true), ('d', 3, false)) AS r(name, key, flag)"
    calls = "min_by(name, key), max_by(name, key), min_by(name, key) FILTER (WHERE flag)"
    assert rows(db, f"SELECT {calls} FROM {values}") == [(None, "d", "c")]
    with pytest.raises(ValueError, match="no window function"):
        rows(db, f"SELECT min_by(name, key) OVER () FROM {values}")


def test_a_sort_by_the_vector_of_a_subquery(db):
    select = "SELECT id FROM t {} ORDER BY v <=> (SELECT v FROM t WHERE {}), id LIMIT 5"
    assert searched(db, select.format("", "id = 7")) == [(row,) for row in nearest(7, 5)]
    assert searched(db, select.format("WHERE id <> 7", "id = 7")) == [(row,) for row in nearest(7, 6)[1:]]
    # With no row the vector is null, and so is every score.
    assert searched(db, select.format("", "id < 0")) == [(row,) for row in range(5)]
    with pytest.raises(Exception, match="more than one row"):
        rows(db, select.format("", "id < 2"))
