"""After a kill at any moment, the same command with `--checkpoint` gives the same outputs and repeats no finished work."""

import contextlib
import fcntl
import gzip
import json
import os
import random
import shutil
import subprocess
import time
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

SHARDS = 24
WORDING = ("in", "--text", "text", "--metric", "jaccard")
OUTPUTS = ("-o", "clean/", "--duplicates", "dropped.jsonl")
KEPT = ("--checkpoint", "kept")
LONG = os.environ.get("SIEVE_LONG_TESTS") == "1"


def write_tree(rows=60):
    """Plain, gzip and zstd shards in two folders. A third of the texts are near copies."""
    draw = random.Random(0)
    texts = []
    for shard in range(SHARDS):
        lines = []
        for _ in range(rows):
            fresh = " ".join(f"w{draw.randrange(9999)}" for _ in range(60))
            texts.append(draw.choice(texts) + " too" if texts and draw.random() < 1 / 3 else fresh)
            lines.append(json.dumps({"id": len(texts), "text": texts[-1]}) + "\n")
        data = "".join(lines).encode()
        suffix, stored = [("", data), (".gz", gzip.compress(data)), (".zst", pa.compress(data, "zstd", True))][
            shard % 3
        ]
        path = Path(f"in/part{shard % 2}/{shard:02}.jsonl{suffix}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(stored)


def contents(*paths):
    files = [file for path in map(Path, paths) for file in [path, *path.rglob("*")] if file.is_file()]
    return {str(file): file.read_bytes() for file in files}


def remove(*paths):
    for path in map(Path, paths):
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


def staged_shards():
    """The inode and the time of each shard that is written but not published."""
    shards = {}
    with contextlib.suppress(FileNotFoundError):
        for file in Path().glob(".sieve-*/staged/*/[0-9]*"):
            shards[file.name] = identity(file)
    return shards


def identity(file):
    return file.stat().st_ino, file.stat().st_mtime_ns


def kill_when(sieve, condition, *arguments):
    """Whether the run was still going when `condition` came true."""
    with subprocess.Popen([sieve.binary, "dedup", "-q", *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        deadline = time.time() + 180
        while process.poll() is None and not condition() and time.time() < deadline:
            time.sleep(0.0005)
        process.kill()
    assert process.returncode in (0, -9)
    return process.returncode == -9


def resume(sieve, *arguments):
    """The summary without its times, and the log."""
    sieve.environment = os.environ | {"SIEVE_LOG": "datafusion_sieve=info,sieve_=info"}
    done = sieve.run("dedup", "-q", "--json", *arguments)
    sieve.environment = None
    summary = json.loads(done.stdout)
    del summary["seconds"]
    assert not list(Path().glob(".sieve-*"))
    return summary, done.stderr


def exists(pattern):
    return lambda: any(Path().glob(pattern))


MOMENTS = {
    "opening": exists("kept/sieve-journal*"),
    "searching": exists("kept/*pairs*"),
    "decided": exists("kept/*verdicts*"),
    "first shard": lambda: len(staged_shards()) > 0,
    "last shard": lambda: len(staged_shards()) == SHARDS,
    "half published": exists("dropped.jsonl"),
    "published": exists("clean"),
}


@pytest.mark.parametrize("extra", [(), ("--mark",)])
def test_a_kill_at_each_stage_changes_no_byte(sieve, extra):
    write_tree()
    command = (*WORDING, *OUTPUTS, *extra)
    right = resume(sieve, *command)[0], contents("clean", "dropped.jsonl")
    assert right[0]["dropped"] > 300
    for name, moment in MOMENTS.items():
        remove("clean", "dropped.jsonl", "kept")
        kill_when(sieve, moment, *command, *KEPT)
        summary, log = resume(sieve, *command, *KEPT)
        assert (summary, contents("clean", "dropped.jsonl")) == right, name
        assert "does not fit" not in log, name


def test_a_run_that_is_killed_again_and_again_ends_the_same(sieve):
    write_tree()
    started = time.time()
    right = resume(sieve, *WORDING, *OUTPUTS)[0], contents("clean", "dropped.jsonl")
    seconds, draw = time.time() - started, random.Random(1)
    for _ in range(20 if LONG else 1):
        remove("clean", "dropped.jsonl", "kept")
        for _ in range(6):
            moment = time.time() + draw.uniform(0.1, 1) * seconds
            kill_when(sieve, lambda moment=moment: time.time() > moment, *WORDING, *OUTPUTS, *KEPT)
        assert (resume(sieve, *WORDING, *OUTPUTS, *KEPT)[0], contents("clean", "dropped.jsonl")) == right


def test_finished_shards_are_not_written_again_unless_they_were_touched(sieve):
    write_tree(rows=200)
    command = (*WORDING, *OUTPUTS, "--threads", 1)
    resume(sieve, *command)
    right = contents("clean")
    remove("clean", "dropped.jsonl")
    assert kill_when(sieve, lambda: len(staged_shards()) >= 6, *command, *KEPT)
    # The newest may not have been noted yet.
    *finished, _ = sorted(staged_shards().items(), key=lambda shard: shard[1][1])
    touched = next(Path().glob(f".sieve-*/staged/*/{finished.pop()[0]}"))
    touched.write_bytes(b"")
    touched.with_name(".sieve-litter").write_bytes(b"")
    _, log = resume(sieve, *command, *KEPT)
    assert "no row is compared again" in log
    assert contents("clean") == right
    assert set(finished) <= {(file.name, identity(file)) for file in Path("clean").glob("*/*")}


@pytest.mark.parametrize("output", ["out.parquet", "out.lance", "out.jsonl.gz"])
def test_a_finished_run_is_repeated_only_for_a_new_output(sieve, output):
    write_tree(rows=10)
    summary, _ = resume(sieve, *WORDING, "-o", output, "--report", "report.html", *KEPT)
    written = identity(Path(output))
    again, log = resume(sieve, *WORDING, "-o", output, "--report", "report.html", *KEPT)
    assert again == summary and "no row is compared again" in log and identity(Path(output)) == written
    again, log = resume(sieve, *WORDING, "-o", "other.arrow", *KEPT)
    assert again == summary and "not searched for again" in log
    assert pa.ipc.open_file("other.arrow").read_all().num_rows == summary["kept"]
    Path("report.html").write_text("mine")
    assert "already exists" in sieve.refusal("dedup", *WORDING, "--report", "report.html", *KEPT)


def test_kept_pairs_give_the_same_verdicts_with_references_crowds_and_a_target(sieve):
    draw = np.random.default_rng(0)
    centres = draw.normal(size=(40, 16))
    values = centres[np.minimum(draw.geometric(0.12, 900), 39)] + draw.normal(size=(900, 16)) * 0.12
    pq.write_table(pa.table({"id": range(880), "embedding": values[:880].tolist()}), "in.parquet")
    pq.write_table(pa.table({"id": range(880, 900), "embedding": values[880:].tolist()}), "reference.parquet")
    for choice in [("--tau", 0.98), ("--target-rows", 200)]:
        command = ("in.parquet", "--against", "reference.parquet", *choice, "--force", *KEPT)
        summary, _ = resume(sieve, *command, "--duplicates", "first.csv")
        again, log = resume(sieve, *command, "--duplicates", "second.csv")
        assert again == summary and "own pairs" in log and "reference pairs" in log
        assert Path("first.csv").read_text() == Path("second.csv").read_text()


def test_a_checkpoint_that_does_not_fit_is_said_so_and_others_files_stay(sieve):
    write_tree(rows=40)
    Path("kept/notes").mkdir(parents=True)
    for name in ["kept/notes/a.txt", "kept/sieve-mine.checkpoint", "kept/journal"]:
        Path(name).write_text("mine")
    mine = contents("kept")
    kill_when(sieve, MOMENTS["first shard"], *WORDING, "-o", "first/", *KEPT)
    summary, log = resume(sieve, *WORDING, "--tau", 1, *KEPT)
    assert "does not fit: it was made with other options" in log
    assert summary == resume(sieve, *WORDING, "--tau", 1)[0]

    shard = Path("in/part0/00.jsonl")
    before = shard.stat()
    shard.write_bytes(shard.read_bytes().replace(b"w1", b"v1"))
    os.utime(shard, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "other inputs" in resume(sieve, *WORDING, "--tau", 1, *KEPT)[1]
    assert "no column" in sieve.refusal("dedup", *WORDING, "--tau", 1, "--id", "missing", *KEPT).lower()
    assert "does not fit" not in resume(sieve, *WORDING, "--tau", 1, "--threads", 1, "-m", "1G", *KEPT)[1]
    assert mine.items() <= contents("kept").items()


def test_a_damaged_checkpoint_costs_only_time(sieve):
    write_tree(rows=10)
    resume(sieve, *WORDING, "--duplicates", "right.csv", *KEPT)
    for at, file in enumerate(sorted(Path("kept").iterdir())):
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
        resume(sieve, *WORDING, "--duplicates", f"{at}.csv", *KEPT)
        assert Path(f"{at}.csv").read_text() == Path("right.csv").read_text()


@pytest.mark.parametrize(
    ("folder", "words"),
    [("in/kept", "inside 'in'"), ("clean/kept", "inside 'clean/'"), ("in.txt", "local folder"), ("", "")],
)
def test_a_folder_that_cannot_serve_is_refused(sieve, folder, words):
    write_tree(rows=2)
    Path("in.txt").write_text("mine")
    assert words in sieve.refusal("dedup", *WORDING, "-o", "clean/", "--checkpoint", folder)
    assert sorted(os.listdir()) == ["in", "in.txt"] and not Path("in/kept").exists()


def test_a_run_that_is_refused_leaves_no_hidden_folder(sieve):
    write_tree(rows=2)
    Path("taken.csv").write_text("mine")
    for output in ["clean/", "clean.lance"]:
        flags = ("-o", output, "--duplicates", "taken.csv", "--checkpoint", "kept")
        assert "already exists" in sieve.refusal("dedup", *WORDING, *flags)
        assert sorted(os.listdir()) == ["in", "kept", "taken.csv"]


def test_two_jobs_cannot_share_a_checkpoint(sieve):
    write_tree(rows=2)
    resume(sieve, *WORDING, *KEPT)
    with open("kept/sieve-journal.checkpoint") as journal:
        fcntl.flock(journal, fcntl.LOCK_EX)
        assert "another job is using" in sieve.refusal("dedup", *WORDING, *KEPT)


def write_days(metric):
    """The flags of a daily run, after writing two days that overlap."""
    draw = np.random.default_rng(0)
    values = draw.normal(size=(300, 16)).astype("f4")
    for day, rows in enumerate([[*range(200), *range(20)], [*range(150, 300), *range(280, 300)]]):
        table = {"id": range(1000 * day, 1000 * day + len(rows)), "text": [f"text number {row}" for row in rows]}
        vectors = {"embedding": values[rows].tolist()} if metric == "cosine" else {}
        pq.write_table(pa.table(table | vectors), f"day{day}.parquet")
    compared = ("--tau", 0.99) if metric == "cosine" else ("--text", "text", "--metric", metric)
    return (*compared, "--against", "corpus.lance", "--append", "--duplicates", "dropped.csv", "-o", "new.parquet")


@pytest.mark.parametrize("metric", ["cosine", "jaccard"])
@pytest.mark.parametrize("day", [0, 1])
def test_an_append_that_is_killed_gives_the_outputs_of_one_run(sieve, metric, day):
    flags = write_days(metric)
    if day == 1:
        resume(sieve, "day0.parquet", *flags)
        shutil.copytree("corpus.lance", "before.lance")

    def start_over():
        remove("corpus.lance", "new.parquet", "dropped.csv", "kept")
        if day == 1:
            shutil.copytree("before.lance", "corpus.lance")

    def state(*extra):
        summary, log = resume(sieve, f"day{day}.parquet", *flags, *extra)
        runs = json.loads(sieve.run("history", "corpus.lance", "--json").stdout)
        ids = lance.dataset("corpus.lance").to_table()["id"].to_pylist()
        assert "does not fit" not in log
        return summary, contents("new.parquet", "dropped.csv"), ids, len(runs)

    start_over()
    right = state()
    assert right[0]["appended"]["rows"] == [200, 100][day]
    manifests = len(list(Path().glob("before.lance/_versions/*.manifest")))
    journal = Path("kept/sieve-journal.checkpoint")
    for moment in [
        MOMENTS["decided"],
        lambda: journal.exists() and b'["commit"' in journal.read_bytes(),
        lambda: len(list(Path().glob("corpus.lance/_versions/*.manifest"))) > manifests,
        exists("dropped.csv"),
    ]:
        start_over()
        kill_when(sieve, moment, f"day{day}.parquet", *flags, *KEPT)
        assert state(*KEPT) == right
    # These outputs can come only from the version that was searched.
    remove("new.parquet", "dropped.csv")
    assert state(*KEPT) == right


def test_an_append_that_was_undone_or_is_of_another_day_is_made_anew(sieve):
    flags = (*write_days("cosine"), "--force", *KEPT)
    resume(sieve, "day0.parquet", *flags)
    summary, log = resume(sieve, "day1.parquet", *flags)
    assert summary["appended"]["corpus_rows"] == 300 and "other inputs" in log
    sieve.run("undo", "corpus.lance")
    summary, log = resume(sieve, "day1.parquet", *flags)
    assert summary["appended"]["corpus_rows"] == 300 and "another version of the corpus" in log

    sieve.run("-c", "VACUUM 'corpus.lance' RETAIN 0 HOURS")
    summary, log = resume(sieve, "day1.parquet", *flags)
    assert summary["appended"]["corpus_rows"] == 300 and "another version of the corpus" in log
