"""DuckDB's vector SQL gives here what it gives there."""

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

STEMS = ["cosine_similarity", "cosine_distance", "distance", "inner_product", "dot_product"]
STEMS += ["negative_inner_product", "negative_dot_product"]
TABLE = "(SELECT id, v::DOUBLE[5] AS v FROM 'docs.parquet')"


@pytest.fixture
def same(sieve):
    values = np.random.default_rng(0).standard_normal((40, 5)) * np.arange(1, 41)[:, None]
    pq.write_table(pa.table({"id": np.arange(40), "v": values.tolist()}), "docs.parquet")

    def check(statement, is_search=True):
        statement = statement.replace("@", TABLE)
        expected = np.array(duckdb.sql(statement).fetchall(), float)
        assert len(expected) > 1
        np.testing.assert_allclose(np.array(sieve.select(statement), float), expected, rtol=1e-9, atol=1e-12)
        assert ("ThresholdIvfExec" in sieve.run("-c", f"EXPLAIN {statement}").stdout) == is_search

    return check


def test_every_function_and_operator(same):
    calls = [f"{prefix}_{stem}(a.v, b.v)" for prefix in ("array", "list") for stem in STEMS]
    columns = ", ".join(f"{call} AS c{at}" for at, call in enumerate([*calls, "a.v <-> b.v", "a.v <=> b.v"]))
    same(f"SELECT {columns} FROM @ a, @ b ORDER BY a.id, b.id", is_search=False)


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT a.id, b.id FROM @ a JOIN @ b ON array_distance(a.v, b.v) < 20 ORDER BY 1, 2",
        "SELECT a.id, b.id FROM @ a JOIN @ b ON list_dot_product(a.v, b.v) > 900 ORDER BY 1, 2",
        """SELECT a.id, m.id, m.d FROM @ a, LATERAL
           (SELECT b.id, array_cosine_distance(a.v, b.v) AS d FROM @ b WHERE b.id <> a.id ORDER BY d LIMIT 3) m
           ORDER BY 1, 2""",
        """SELECT a.id, b.id FROM @ a, @ b
           QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY array_inner_product(a.v, b.v) DESC) <= 2
           ORDER BY 1, 2""",
        """SELECT a.id, max(array_cosine_similarity(a.v, b.v)) AS best FROM @ a JOIN @ b ON a.id <> b.id
           GROUP BY a.id HAVING best > 0.8 ORDER BY 1""",
        "SELECT a.id, (SELECT min(a.v <-> b.v) FROM @ b WHERE b.id <> a.id) AS d FROM @ a ORDER BY 1",
        "SELECT id FROM @ t ORDER BY v <=> (SELECT v FROM @ q WHERE id = 7) LIMIT 5",
        """SELECT id, array_distance((SELECT v FROM @ q WHERE id = 7), v) AS d FROM @ t WHERE id <> 7
           ORDER BY d, id LIMIT 5 OFFSET 2""",
        """SELECT a.id, min_by(b.id, a.v <=> b.v), min(a.v <=> b.v) FROM @ a JOIN @ b ON a.id <> b.id
           GROUP BY a.id ORDER BY 1""",
        "SELECT a.id, max_by(b.id, array_inner_product(a.v, b.v)) FROM @ a, @ b GROUP BY a.id ORDER BY 1",
    ],
)
def test_joins(same, statement):
    same(statement)
