"""It behaves as a Python library should."""

import doctest
import re
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import greedy, vectors

import datafusion_sieve as sieve
from datafusion_sieve import _progress

ROOT = Path(__file__).parents[2]
VALUES = vectors()
SMALL = "assert sieve.dedup([[1.0, 0.0], [1.0, 0.0]], 0.9).keep.tolist() == [True, False]"


def python(script):
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_ctrl_c_stops_the_work_and_leaves_the_module_usable():
    script = f"""
        import time, numpy as np, datafusion_sieve as sieve
        try:
            sieve.dedup(np.random.default_rng(0).standard_normal((400_000, 64), np.float32), 0.5, window="exact", progress=True)
        except KeyboardInterrupt:
            {SMALL}
            for _ in range(200):
                before = time.process_time()
                time.sleep(0.2)
                if time.process_time() - before < 0.01:
                    raise SystemExit(7)
    """
    with subprocess.Popen([sys.executable, "-c", textwrap.dedent(script)], stderr=subprocess.PIPE) as process:
        try:
            shown = b""
            while b"searching" not in shown:
                shown += (part := process.stderr.read1())
                assert part, shown
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 7
        finally:
            process.kill()


def test_other_threads_run_meanwhile():
    started, answered = threading.Event(), threading.Event()

    class Model:
        def encode(self, texts):
            started.set()
            assert answered.wait(60)
            return np.eye(len(texts))

    with ThreadPoolExecutor() as pool:
        call = pool.submit(sieve.dedup, ["a", "b"], model=Model())
        assert started.wait(60)
        answered.set()
        assert call.result().kept == ["a", "b"]


def test_threads_may_call_at_once():
    matrices = [vectors(seed=seed) for seed in range(8)]
    with ThreadPoolExecutor(8) as pool:
        masks = list(pool.map(lambda matrix: sieve.dedup(matrix, 0.9).keep, matrices))
    assert all(np.array_equal(mask, greedy(matrix)) for mask, matrix in zip(masks, matrices, strict=True))


def test_a_forked_child_works_or_says_why_not():
    script = f"""
        import os, datafusion_sieve as sieve
        for _ in range(2):
            if os.fork() == 0:
                try:
                    {SMALL}
                    print("works", flush=True)
                except sieve.Error as error:
                    print(error, flush=True)
                os._exit(0)
            os.wait()
            {SMALL}
    """
    before_use, after_use = python(script).splitlines()
    assert before_use == "works" and "spawn" in after_use


ENDINGS = {
    "a stream half read": """
        def main():
            db = sieve.connect()
            db.register("t", np.ones((3000, 64), "f4"))
            next(iter(db.sql("SELECT a.embedding FROM t a, t b")))
        main()
    """,
    "daemon threads at work": """
        class Model:
            def encode(self, texts):
                time.sleep(0.01)
                return np.eye(len(texts))
        def work(rows, model):
            while True:
                sieve.dedup(rows, 0.9, model=model).duplicates
        for arguments in [(np.eye(50), None), (["a", "b"], Model())]:
            threading.Thread(target=work, args=arguments, daemon=True).start()
        time.sleep(0.5)
    """,
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_script_may_end_at_any_moment_and_an_exit_handler_may_use_the_package(ending):
    start = """
        import atexit, threading, time, numpy as np
        @atexit.register
        def last():
            print("handled", sieve.dedup(np.ones((2, 4)), 0.9).summary["kept"])
        import datafusion_sieve as sieve
    """
    for _ in range(3):
        assert python(start + ENDINGS[ending]) == "handled 1\n"


def test_a_nul_in_a_columns_name_is_refused_where_it_would_be_lost(tmp_path):
    rows = pa.table({"a\0b": [1], "embedding": [[1.0, 0.0]]})
    assert sieve.dedup(rows, 0.9).kept == rows
    with pytest.raises(ValueError, match="NUL"):
        sieve.dedup(rows, 0.9).write(tmp_path / "clean.parquet")
    pq.write_table(rows, tmp_path / "rows.parquet")
    with pytest.raises(sieve.Error, match="NUL"):
        sieve.dedup(tmp_path / "rows.parquet", 0.9).kept.to_arrow()
    with pytest.raises(sieve.Error, match="NUL"):
        sieve.connect().sql("SELECT named_struct('a\0b', 1) AS s")


@pytest.mark.parametrize("order", ["{}, datafusion_sieve as sieve", "datafusion_sieve as sieve, {}"])
def test_it_lives_beside_the_other_libraries(order):
    python(f"""
        import {order.format("pyarrow, pandas, polars, lance, duckdb")}
        {SMALL}
        assert duckdb.from_arrow(polars.from_pandas(pandas.DataFrame({{"a": [1]}})).to_arrow()).fetchall() == [(1,)]
    """)


def test_a_matrix_needs_no_other_library():
    script = "import sys, numpy, datafusion_sieve as sieve; r = sieve.dedup(numpy.eye(3), 0.9); r.kept, r.duplicates"
    assert python(f"{script}; print({{'pandas', 'polars', 'torch', 'datasets'}} & set(sys.modules))") == "set()\n"


@pytest.mark.parametrize(
    "error, named, keywords",
    [
        (ValueError, "`tau`", {"tau": 95}),
        (ValueError, "`tau`", {"tau": None}),
        (ValueError, "`tau`", {"tau": float("nan")}),
        (TypeError, "`tau`", {"tau": "0.9"}),
        (ValueError, "`rule`", {"rule": "best"}),
        (ValueError, "`window`", {"window": 0}),
        (ValueError, "`window`", {"window": "wide"}),
        (ValueError, "order_by", {"order_by": "nope DESC"}),
        (ValueError, "within", {"within": "nope"}),
        (ValueError, "`memory_limit`", {"memory_limit": "lots"}),
        (ValueError, "`threads`", {"threads": 0}),
        (TypeError, "`model`", {"model": 3}),
        (TypeError, "`against`", {"against": 3}),
        (TypeError, "`data`", {"data": {"a": 1}}),
        (TypeError, "`data`", {"data": VALUES.astype(complex)}),
        (ValueError, "`data`", {"data": VALUES[0]}),
        (FileNotFoundError, "missing.parquet", {"data": Path("missing.parquet")}),
        (sieve.Error, "memory_limit", {"memory_limit": 1000}),
    ],
)
def test_errors_have_their_class_and_name_the_argument(error, named, keywords):
    with pytest.raises(error, match=named):
        sieve.dedup(**{"data": VALUES, "tau": 0.9, **keywords})


def test_a_damaged_file_is_a_sieve_error(tmp_path):
    (tmp_path / "cut.parquet").write_bytes((ROOT / "data/sample.parquet").read_bytes()[:5000])
    with pytest.raises(sieve.Error, match="cut.parquet"):
        sieve.dedup(tmp_path / "cut.parquet", 0.9)


def test_warnings_are_pythons_and_point_at_the_caller(tmp_path):
    pq.write_table(pa.table({"embedding": list(VALUES)}), tmp_path / "0.parquet")
    (tmp_path / "notes.docx").write_text("left out")
    with pytest.warns(sieve.SieveWarning, match="notes.docx") as caught:
        sieve.dedup(tmp_path, 0.9)
    assert caught[0].filename == __file__


def test_a_result_shows_itself_with_the_users_text_escaped():
    result = sieve.dedup(pd.DataFrame({"text": ["<script>a</script>", "b & c"], "embedding": [[1.0, 0.0]] * 2}), 0.9)
    assert repr(result) == "<DedupResult of 2 rows at tau 0.9: 1 kept, 1 dropped>"
    page = result._repr_html_()
    assert "&lt;script&gt;a" in page and "b &amp; c" in page and "<script" not in page


class SlowModel:
    def encode(self, texts):
        time.sleep(0.4)
        return np.eye(len(texts))


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_goes_to_a_pipe_only_on_request(progress, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    sieve.dedup(["a", "b"], model=SlowModel(), progress=progress)
    assert bool(capsys.readouterr().err) == bool(progress)


def test_progress_in_a_notebook_is_one_output_that_ends_empty(monkeypatch):
    shown = []
    handle = types.SimpleNamespace(update=lambda data, raw: shown.append(data["text/html"]))
    display = types.SimpleNamespace(display=lambda data, raw, display_id: handle.update(data, raw) or handle)
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    sieve.dedup(["a", "b"], model=SlowModel())
    assert shown[0].startswith("<progress") and shown[-1] == ""


def test_the_command_and_its_exit_status():
    command = [sys.executable, "-m", "datafusion_sieve", "dedup", ROOT / "data/sample.parquet"]
    assert "dropped" in subprocess.run([*command, "--tau", "0.8"], capture_output=True, text=True, check=True).stdout
    assert subprocess.run([*command, "--typo"], capture_output=True).returncode == 2


def test_the_stub_matches_the_module():
    stub = (ROOT / "python/datafusion_sieve/_native.pyi").read_text()
    declared = set(re.findall(r"^(?:class|def) (\w+)", stub, re.MULTILINE))
    assert declared == {name for name in dir(sieve._native) if not name.startswith("__")}


def test_the_documented_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "data/sample.parquet", "docs.parquet")
    blocks = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "docs/reference/python.md").read_text(), re.MULTILINE | re.DOTALL
    )
    assert blocks
    exec("".join(blocks), {})
    assert doctest.testmod(sieve) == (0, 2)
