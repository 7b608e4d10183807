"""`checkpoint` keeps embeddings as they are made, and never serves another table or model."""

import json
import os
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest

import datafusion_sieve as sieve
from datafusion_sieve import _progress

TEXTS = [f"text {at % 4000}" for at in range(5000)]


class Model:
    """Counts the texts that it is given, and kills its process once that passes `lasts`."""

    def __init__(self, seed=0, lasts=10**9):
        self.seed, self.lasts, self.count = seed, lasts, 0

    def encode(self, texts):
        self.count += len(texts)
        if self.count > self.lasts:
            os.kill(os.getpid(), 9)
        return np.array(
            [np.random.default_rng([self.seed, zlib.crc32(text.encode())]).normal(size=32) for text in texts]
        )


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("error", sieve.SieveWarning)


def test_a_killed_call_embeds_only_what_is_left():
    program = "import test_resuming as t; t.sieve.dedup(t.TEXTS, model=t.Model(lasts=3100), checkpoint='kept')"
    paths = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    assert subprocess.run([sys.executable, "-c", program], env=os.environ | {"PYTHONPATH": paths}).returncode == -9
    model = Model()
    result = sieve.dedup(TEXTS, model=model, checkpoint="kept")
    # A few texts are embedded each time, to tell that the model is the same.
    assert 4000 - 3072 <= model.count <= 4000 - 3072 + 4
    assert result.kept == TEXTS[:4000] and result.summary["texts"]["embedded"] == 4000


def test_another_threshold_keeps_the_embeddings_and_another_model_does_not():
    sieve.dedup(TEXTS, model=Model(), checkpoint="kept")
    model = Model()
    with pytest.warns(sieve.SieveWarning, match="other options.*from its embeddings"):
        result = sieve.dedup(TEXTS, 0.6, model=model, checkpoint=Path("kept"))
    assert model.count <= 4 and result.duplicates == sieve.dedup(TEXTS, 0.6, model=Model()).duplicates
    model = Model(seed=1)
    with pytest.warns(sieve.SieveWarning, match="another model"):
        result = sieve.dedup(TEXTS, 0.6, model=model, checkpoint="kept")
    assert model.count >= 4000 and result.duplicates == sieve.dedup(TEXTS, 0.6, model=Model(seed=1)).duplicates


def test_rows_in_memory_are_known_by_their_values():
    vectors = np.eye(8, dtype="f4")[[0, 1, 0, 2]]
    for _ in range(2):
        assert sieve.dedup(vectors.copy(), 0.9, checkpoint="kept").keep.tolist() == [True, True, False, True]
    with pytest.warns(sieve.SieveWarning, match="other inputs"):
        assert sieve.dedup(vectors[[0, 1, 3, 2]], 0.9, checkpoint="kept").keep.tolist() == [True, True, True, False]


def test_a_script_that_appends_and_writes_can_be_run_again():
    Path("in").mkdir()
    for name, rows in [("a", [0, 1, 0]), ("b", [1, 2])]:
        lines = [json.dumps({"embedding": np.eye(4)[row].tolist()}) + "\n" for row in rows]
        Path(f"in/{name}.jsonl").write_text("".join(lines))
    for _ in range(2):
        result = sieve.dedup("in", 0.9, against="corpus.lance", append=True, checkpoint="kept")
        result.write("clean/")
        assert result.keep.tolist() == [True, True, False, False, True]
        assert result.summary["appended"]["corpus_rows"] == 3
        assert len(Path("clean/b.jsonl").read_text().splitlines()) == 1
    with pytest.raises(ValueError, match="already exists"):
        result.at(0.95).write("clean/")


def test_progress_gives_the_rate_and_the_time_left(monkeypatch):
    class Recorder(_progress.Display):
        def draw(self, text, share):
            lines.append(text)

    lines, now = [], 0
    monkeypatch.setattr(_progress.time, "monotonic", lambda: now)
    display = Recorder()
    for stage in [
        ("embedding", 5000, 100_000),
        ("embedding", 6000, 100_000),
        ("reading", 1, None),
        ("reading", 3, None),
    ]:
        now += 10
        display.show(stage)
    assert lines == ["embedding: 5%", "embedding: 6%, 100/s, 15 min 40 s left", "reading: 1", "reading: 3, 0.20/s"]
