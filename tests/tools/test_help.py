"""The help of the command and of SQL, and the advice that follows a slip."""

import os
import pty
import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SAMPLE = ROOT / "data/sample.parquet"


def test_every_flag_is_in_a_group_and_in_the_manual(sieve):
    text = sieve.run("dedup", "--help").stdout
    ungrouped = re.search(r"^Options:\n(.*?)^\S", text, re.MULTILINE | re.DOTALL)[1]
    assert re.findall(r"--[a-z-]+", ungrouped) == ["--help"]
    assert "Examples:" in text and "- greedy:" in text and "- containment:" in text
    manual = (ROOT / "docs/reference/cli.md").read_text()
    flags = set(re.findall(r"^ +(?:-\w, )?(--[a-z-]+)", text, re.MULTILINE)) - {"--help", "--output", "--quiet"}
    assert len(flags) > 30 and [flag for flag in flags if f"`{flag}" not in manual] == []


def test_threshold_is_another_name_for_tau(sieve):
    summary = sieve.dedup(SAMPLE, "--threshold", 0.8)
    assert summary["tau"] == 0.8 and summary["dropped"] == sieve.dedup(SAMPLE, "--tau", 0.8)["dropped"] > 0


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        ("dedup('t.parquet', embedding, 0.9)", "did you mean deduplicate?"),
        ("vector_serach(t, embedding, 0.9, k => 3)", "did you mean vector_search?"),
        ("(SELECT 1) t, LATERAL Duplicate_Group(t)", "did you mean duplicate_groups?"),
        ("generate_serie(1, 3)", "did you mean generate_series?"),
        ("zzz(1)", "SHOW FUNCTIONS lists"),
        ("embed('a')", "call it after SELECT"),
        ("duplicate_groups(SELECT 1, 2)", "as in duplicate_groups((SELECT ...))"),
        ("deduplicate(t, v, 0.9, against => SELECT * FROM u)", "as in deduplicate((SELECT ...))"),
        ("duplicate_groups((SELECT 1, 2)) WHERE", "Expected"),
    ],
)
def test_a_slip_in_a_call_gets_advice(sieve, call, advice):
    assert advice in sieve.refusal("-c", f"SELECT * FROM {call}")


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        ("jaccard('a', 'b')", "did you mean jaccard_similarity?"),
        ("lenght('a')", "did you mean length?"),
        ("sieve_pictur('a')", "SHOW FUNCTIONS lists"),
        ("deduplicate(1)", "call it after FROM"),
        ("jaccard_similarity('a')", "write jaccard_similarity(a, b [, ngram])"),
        ("embed()", "write embed(text [, model])"),
    ],
)
def test_a_slip_in_an_expression_gets_advice(sieve, call, advice):
    assert advice in sieve.refusal("-c", f"SELECT {call}")
    assert advice in sieve.refusal("dedup", SAMPLE, "--tau", 0.9, "--order-by", call)


def test_show_functions_has_ours_and_datafusions(sieve):
    rows = sieve.select("SHOW FUNCTIONS")
    kinds = {name: kind for name, _, _, _, kind, *_ in rows}
    assert kinds["deduplicate"] == "TABLE" and kinds["sum"] == kinds["min_by"] == "AGGREGATE"
    assert {kinds[name] for name in ("embed", "containment", "l2_distance", "upper")} == {"SCALAR"}
    assert not [name for name in kinds if name.startswith("sieve_")]
    ((*_, description, syntax),) = sieve.select("SHOW FUNCTIONS LIKE 'cosine_sim%'")
    assert "angle" in description and syntax == "cosine_similarity(a, b)"
    assert sieve.select("SHOW FUNCTIONS LIKE ''' OR ''a'' = ''a'") == []


def test_the_prompt_describes_functions(sieve, tmp_path):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"\\h\n\\h vector_search\n\\h upper\n\\h NEAREST\n\\h embed_image\n\\h jacard_similarity\n\\q\n")
    environment = {**os.environ, "TERM": "dumb", "HOME": str(tmp_path)}
    done = subprocess.run([sieve.binary], stdin=terminal, env=environment, capture_output=True, text=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    assert re.search(r"^duplicate_groups +The connected groups", done.stdout, re.MULTILINE)
    assert "vector_search(table, query_col, tau" in done.stdout and "upper(str)" in done.stdout
    assert "NEAREST [k] BY DISTANCE" in done.stdout and "embed_image(image [, model])" in done.stdout
    assert "did you mean jaccard_similarity?" in done.stderr
