"""A limit that has no room even for the records of each row costs time, and changes no row."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

ROWS = 24_000
# That is under 70 bytes a row, and the id of a row takes as much.
LOW = ("--memory-limit", "1600K", "--threads", "2")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """A third of the rows are near copies of others, and a tenth are in two dense clusters."""
    random = np.random.default_rng(0)
    sources = np.arange(ROWS)
    sources[: ROWS // 3] = random.integers(ROWS // 2, ROWS, ROWS // 3)
    sources[: ROWS // 10] = ROWS - 1 - np.arange(ROWS // 10) % 2
    sources = random.permutation(sources)
    vectors = random.standard_normal((ROWS, 24))[sources] + 0.05 * random.standard_normal((ROWS, 24))
    words = random.integers(50_000, size=(ROWS, 16))[sources]
    words[:, -1] = random.integers(40, size=ROWS)
    columns = {
        "id": [f"{at:060}" for at in random.permutation(ROWS)],
        "embedding": pa.FixedSizeListArray.from_arrays(vectors.astype(np.float32).ravel(), 24),
        "text": [" ".join(map(str, row)) for row in words.tolist()],
        "site": [f"{source // 3:040}" for source in sources],
        "quality": random.integers(1000, size=ROWS),
    }
    path = tmp_path_factory.mktemp("memory") / "in.parquet"
    pq.write_table(pa.table(columns), path, row_group_size=5000)
    return path


JOBS = {
    "cosine": "--tau 0.99",
    "keys": "--tau 0.99 --rule components --within site --order-by quality,site --confirm a.id<>b.site",
    "window": "--tau 0.99 --window 2 --rule earlier",
    "distance": "--metric l2 --tau 0.5",
    "references": "--tau 0.99 --against",
    "wording": "--metric jaccard --text text --confirm a.site=b.site",
    "identical": "--metric identical --text text --rule components",
}


@pytest.mark.parametrize("job", JOBS)
def test_a_job_gives_the_same_verdicts(sieve, table, job):
    flags = JOBS[job].split()
    if job == "references":
        pq.write_table(pq.read_table(table).slice(ROWS // 2), "reference.parquet", row_group_size=5000)
        flags.append("reference.parquet")
    summary = sieve.dedup(table, *flags, "--duplicates", "free.parquet")
    sieve.dedup(table, *flags, "--duplicates", "low.parquet", *LOW)
    assert summary["dropped"] > ROWS // 20
    assert pq.read_table("low.parquet").equals(pq.read_table("free.parquet"))


OTHER = "(SELECT quality, embedding FROM '{table}' WHERE quality < 500)"


@pytest.mark.parametrize(
    "queries, tau, metric",
    [("embedding", 0.85, "cosine"), (OTHER, 0.85, "cosine"), (OTHER, 3, "l2"), (OTHER, 20, "dot")],
)
def test_a_search_with_a_calibrated_window_gives_the_same_rows(sieve, table, queries, tau, metric):
    search = f"vector_search('{table}', {queries.format(table=table)}, {tau}, 2, 'auto', metric => '{metric}')"
    statement = f"SELECT count(*), sum(query_quality * match_quality), min(match_id) FROM {search}"
    free = sieve.run("-q", "--format", "csv", "-c", statement).stdout
    # Under L2 and the dot product a batch of queries is held twice, and one batch is large beside the lowest limit.
    limit = LOW if metric == "cosine" else ("--memory-limit", "2400K", "--threads", "2")
    assert sieve.run("-q", "--format", "csv", "-c", statement, *limit).stdout == free
    assert int(free.splitlines()[1].split(",")[0]) > ROWS // 10


def test_a_join_by_wording_spills_the_columns_that_it_gives(sieve, table):
    rows = f"(SELECT id, site, text FROM '{table}' WHERE quality < 500)"
    join = f"{rows} a JOIN '{table}' b ON jaccard_similarity(a.text, b.text) >= 0.99"
    statement = f"SELECT count(*), min(a.id || b.site), max(a.site || b.id) FROM {join}"
    free = sieve.run("-q", "--format", "csv", "-c", statement).stdout
    assert sieve.run("-q", "--format", "csv", "-c", statement, *LOW).stdout == free
    assert int(free.splitlines()[1].split(",")[0]) > ROWS // 2


@pytest.mark.parametrize("dtype", ["float16", "int8"])
@pytest.mark.parametrize("flags", ["--tau 0.99", "--metric l2 --tau 9"])
def test_narrow_vectors_are_read_back_from_scratch_files_as_they_were(sieve, table, dtype, flags):
    values = 20 * pq.read_table(table)["embedding"].combine_chunks().values.to_numpy()[: 8000 * 24]
    is_null = pa.array(np.arange(8000) % 50 == 7)
    lists = pa.ListArray.from_arrays(24 * np.arange(8001, dtype="i4"), values.astype(dtype), mask=is_null)
    feather.write_feather(pa.table({"embedding": lists.slice(3)}), "in.arrow")
    assert sieve.dedup("in.arrow", *flags.split(), "--duplicates", "free.parquet")["dropped"] > 500
    sieve.dedup("in.arrow", *flags.split(), "--duplicates", "low.parquet", *LOW)
    assert pq.read_table("low.parquet").equals(pq.read_table("free.parquet"))


def test_scratch_space_that_cannot_be_had_is_an_error_that_names_the_ways_out(sieve, table):
    sieve.environment = os.environ | {"TMPDIR": os.path.abspath("missing")}
    error = sieve.refusal("dedup", table, "--metric", "identical", "--text", "text", *LOW)
    assert "cannot spill to" in error and "--memory-limit" in error
