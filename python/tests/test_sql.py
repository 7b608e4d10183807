"""`connect`."""

import socket
import subprocess
import sys
import time

import duckdb
import lance
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import greedy, similarities, vectors

import datafusion_sieve as sieve

VALUES = vectors()
KEPT = np.flatnonzero(greedy(VALUES)).tolist()


@pytest.fixture
def db():
    with sieve.connect(memory_limit="1G", threads=3) as db:
        db.register("docs", pd.DataFrame({"id": range(300), "embedding": list(VALUES)}))
        yield db


def test_a_result_goes_to_each_library(db):
    result = db.sql("SELECT id FROM deduplicate(docs, embedding, $1) WHERE keep ORDER BY id", [0.9])
    assert result.to_arrow()["id"].to_pylist() == result.to_pandas()["id"].tolist() == KEPT
    assert result.to_polars()["id"].to_list() == pl.DataFrame(result)["id"].to_list() == KEPT
    assert duckdb.sql("SELECT sum(id) FROM result").fetchall() == [(sum(KEPT),)]


def test_a_result_streams(db):
    endless = db.sql(f"SELECT value FROM range({10**15})")
    assert pa.RecordBatchReader.from_stream(endless).read_next_batch()["value"][0].as_py() == 0


def test_parameters_stay_values(db):
    text = "'); DROP TABLE docs; --"
    assert db.sql("SELECT $text AS t, $none AS n", {"text": text, "none": None}).to_arrow().to_pylist() == [
        {"t": text, "n": None}
    ]
    found = db.sql("SELECT match_id FROM vector_search(docs, $1, $2, NULL)", [VALUES[3], np.float64(0.5)])
    right = np.flatnonzero(similarities(VALUES[3:4], VALUES)[0] >= 0.5)
    assert sorted(found.to_arrow()["match_id"].to_pylist()) == right.tolist()
    db.sql("CREATE TABLE few AS SELECT id FROM docs WHERE id < $1", [5])
    assert db.sql("SELECT * FROM few").to_arrow().num_rows == 5


def test_a_statement_that_writes_runs_at_once_and_only_once(db, tmp_path):
    path = tmp_path / "t.lance"
    db.sql(f"COPY docs TO '{path}'")
    db.sql(f"CREATE INDEX ON '{path}' USING ivf_flat (embedding)")
    db.register("corpus", path)
    inserted = db.sql("INSERT INTO corpus SELECT * FROM docs WHERE id < $1", [10])
    assert inserted.to_arrow().to_pylist() == inserted.to_arrow().to_pylist() == [{"count": 10}]
    db.sql("OPTIMIZE TABLE corpus")
    assert lance.dataset(path).count_rows() == 310
    assert lance.dataset(path).stats.index_stats("embedding_idx")["num_unindexed_rows"] == 0


def test_names_and_settings_last(db):
    db.sql("SET sieve.kernel = 'portable'")
    assert db.sql("SHOW sieve.kernel").to_arrow()["value"].to_pylist() == ["portable"]
    db.register("docs", ["a", "b"])
    assert db.sql("SELECT text FROM docs").to_arrow()["text"].to_pylist() == ["a", "b"]
    db.deregister("docs")
    with pytest.raises(sieve.Error, match="docs"):
        db.sql("SELECT * FROM docs")
    db.close()
    with pytest.raises(sieve.Error, match="closed"):
        db.sql("SELECT 1")


@pytest.mark.parametrize("query", ["SELEC 1", "SELECT 1 / (id - 200) FROM docs", "SELECT $1"])
def test_a_statements_failure_is_a_sieve_error(db, query):
    with pytest.raises(sieve.Error):
        db.sql(query).to_arrow()


def test_a_cluster_started_by_the_packages_own_command(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url, command = f"df://127.0.0.1:{port}", [sys.executable, "-m", "datafusion_sieve"]
    pq.write_table(pa.table({"id": range(300), "embedding": list(VALUES)}), tmp_path / "docs.parquet")
    roles = (["scheduler", "--port", str(port)], ["executor", "--scheduler", url, "--work-dir", tmp_path])
    processes = [subprocess.Popen([*command, *role, "--bind", "127.0.0.1"]) for role in roles]
    try:
        for attempt in range(100):
            try:
                db = sieve.connect(cluster=url)
                query = f"SELECT id FROM deduplicate('{tmp_path}/docs.parquet', embedding, 0.9) WHERE keep ORDER BY id"
                kept = db.sql(query).to_arrow()["id"].to_pylist()
                break
            except sieve.Error:
                assert attempt < 99
                time.sleep(0.3)
        assert kept == KEPT
        assert np.flatnonzero(sieve.dedup(VALUES, 0.9, cluster=url).keep).tolist() == KEPT
        search = f"EXPLAIN SELECT count(*) FROM vector_search('{tmp_path}/docs.parquet', embedding, 0.9)"
        assert "Cluster" in str(db.sql(search).to_arrow()["plan"].to_pylist())
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_explain_analyze_of_a_change_runs_once_and_at_once():
    db = sieve.connect()
    db.sql("CREATE TABLE t AS SELECT 1 AS a")
    plan = db.sql("EXPLAIN ANALYZE INSERT INTO t VALUES (2)")
    assert len(db.sql("SELECT * FROM t").to_arrow()) == 2
    assert len(plan.to_arrow()) and len(db.sql("SELECT * FROM t").to_arrow()) == 2


def test_a_query_prints_as_a_table(capsys):
    connection = sieve.connect()
    query = connection.sql("""
        SELECT value AS n, [0.1::real, NULL] AS v, '東京' || chr(10) AS city, {'b': X'00ff'} AS s, NULL AS x
        FROM range(1000000000000)
    """)
    query.show(2)
    assert capsys.readouterr().out == (
        "+---+-------------+--------+-----------+------+\n"
        "| n | v           | city   | s         | x    |\n"
        "+---+-------------+--------+-----------+------+\n"
        "| 0 | [0.1, NULL] | 東京\\n | {b: 00ff} | NULL |\n"
        "| 1 | [0.1, NULL] | 東京\\n | {b: 00ff} | NULL |\n"
        "+---+-------------+--------+-----------+------+\n"
        "These are the first 2 rows. There are more.\n"
    )
    assert str(connection.sql("SELECT 1 AS a WHERE false")) == "+---+\n| a |\n+---+"
    assert f"| {'x' * 47}… |" in repr(connection.sql("SELECT repeat('x', 1000) AS a"))
    assert repr(connection.sql("SET sieve.kernel = 'portable'")) == ""
    with pytest.raises(ValueError, match="`rows` must be a whole number"):
        query.show(-1)
