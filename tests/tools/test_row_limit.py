"""Tables with more rows than a position can number are refused before any row is read."""

import numpy as np
import pytest

TOO_MANY = "too many for one search, whose tables may have 4,294,967,294 in all"


@pytest.fixture(autouse=True)
def halves(sieve):
    """Two sparse files, which take no disk. Each has half of 2^32 rows, and reading one would take many minutes."""
    for name in "a.npy", "b.npy":
        np.lib.format.open_memmap(name, "w+", np.float16, (2**31, 2))


@pytest.mark.parametrize("tables", [("a.npy", "b.npy"), ("a.npy", "--against", "b.npy")])
def test_a_job_is_refused(sieve, tables):
    assert TOO_MANY in sieve.refusal("dedup", *tables, "--tau", 0.9)


@pytest.mark.parametrize(
    "call", ["deduplicate(['a.npy', 'b.npy'], tau => 0.9)", "vector_search('*.npy', embedding, 0.9)"]
)
def test_a_statement_is_refused(sieve, call):
    assert TOO_MANY in sieve.refusal("-c", f"SELECT count(*) FROM {call}")


def test_a_part_of_such_a_table_is_searched(sieve):
    part = "(SELECT * FROM '*.npy' LIMIT 5)"
    assert sieve.select(f"SELECT count(*) FROM deduplicate({part}, tau => 0.9)") == [("5",)]
