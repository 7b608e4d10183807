"""`sieve dedup --cluster` gives what one process gives, and the executors do the work."""

import gzip
import json
import random
import signal
import subprocess
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa
import pytest

import datafusion_sieve
import wording
from executors import Cluster, wait_until
from models import static_model

SHARDS = ["a/0.jsonl.gz", "a/1.jsonl.zst", "b/2.jsonl", "b/c/3.jsonl.gz", "4.jsonl", "5.jsonl.zst"]
WORDS = "cat dog bird tree river stone house road light water paper music green small night table".split()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), 2) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return static_model(tmp_path_factory.mktemp("model"))


def rows(seed=0):
    """Each has a document, a sentence and a vector, with near copies, a dense cluster and unusable values in all three."""
    texts = wording.documents(400, seed, crowd=60)
    choose = random.Random(seed)
    sentences = [" ".join(choose.sample(WORDS, 3)) for _ in range(150)] + ["🎉", "🔥", "", None]
    numbers = np.random.default_rng(seed)
    centres = numbers.standard_normal((300, 8))
    vectors = centres[numbers.integers(-60, 300, len(texts)).clip(0)] + 0.05 * numbers.standard_normal((len(texts), 8))
    vectors[::97] = 0
    return [
        {
            "id": f"{seed}-{at:04}",
            "shelf": at % 2,
            "text": text,
            "sentence": choose.choice(sentences),
            "v": list(vector),
        }
        for at, (text, vector) in enumerate(zip(texts, vectors, strict=True))
    ]


def save_tree(folder, records):
    for at, name in enumerate(SHARDS):
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        text = "".join(json.dumps(row) + "\n" for row in records[at :: len(SHARDS)]).encode()
        compress = {".gz": gzip.compress, ".zst": lambda text: pa.compress(text, "zstd", asbytes=True)}
        path.write_bytes(compress.get(path.suffix, bytes)(text))


def read_tree(folder):
    """The text of each file. The codec is chosen by the name, so a file in another compression is an error."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): pa.input_stream(str(path)).read() for path in files}


def without_times(summary):
    return {
        key: without_times(own) if isinstance(own, dict) else own for key, own in summary.items() if key != "seconds"
    }


def assert_same_outputs(sieve, cluster, *flags):
    """Returns the summary."""
    summaries = []
    for name, more in ("here", ()), ("there", ("--cluster", cluster.url)):
        done = sieve.run("dedup", "in", "--json", *flags, "-o", f"{name}/", "--duplicates", f"{name}.csv", *more)
        assert "not on the cluster" not in done.stderr
        summaries.append(without_times(json.loads(done.stdout)))
    assert summaries[0] == summaries[1] and summaries[0]["dropped"] > 10
    assert read_tree("there") == read_tree("here") and sorted(read_tree("there")) == sorted(SHARDS)
    assert Path("there.csv").read_text() == Path("here.csv").read_text()
    return summaries[0]


VECTORS = ("--column", "v", "--tau", 0.98)
JACCARD = ("--text", "text", "--metric", "jaccard")
CONFIRM = ("--confirm", "a.shelf = b.shelf OR jaccard_similarity(a.sentence, b.sentence, 1) > 0")


@pytest.mark.parametrize(
    "flags",
    [
        VECTORS,
        (*VECTORS, "--against", "old.jsonl", "--rule", "components", "--mark", "--locate"),
        ("--column", "v", "--metric", "l2", "--target-rows", 300, "--within", "shelf", "--order-by", "sentence DESC"),
        JACCARD,
        (*JACCARD, "--against", "old.jsonl", "--rule", "earlier", "--window", "exact", *CONFIRM),
        ("--text", "text", "--metric", "containment", "--against", "old.jsonl"),
        ("--text", "sentence", "--metric", "identical", "--within", "shelf"),
    ],
    ids=lambda flags: " ".join(map(str, flags[:6])),
)
def test_a_tree_of_mixed_shards_comes_back_as_the_tree_that_one_process_writes(sieve, cluster, flags):
    save_tree("in", rows())
    old = [row | {"id": f"old {row['id']}"} for row in rows()[::7]]
    Path("old.jsonl").write_text("".join(json.dumps(row) + "\n" for row in old))
    before = cluster.logs()
    assert_same_outputs(sieve, cluster, *flags)
    added = lambda text: cluster.logs().count(text) - before.count(text)  # noqa: E731
    assert added("WriteShardExec") == len(SHARDS)
    assert added("opening the table") == 2 and added("DuplicatePairsExec") >= 16
    wait_until("the executors' files are removed", lambda: not cluster.result_files())


def test_the_kept_lines_are_those_of_brute_force(sieve, cluster):
    records = rows()
    save_tree("in", records)
    sieve.dedup("in", *JACCARD, "--window", "exact", "-o", "clean/", "--cluster", cluster.url)
    sets = [wording.shingles(row["text"]) for row in records]
    kept = wording.kept_by("greedy", len(sets), lambda a, b: (wording.jaccard(sets[a], sets[b]) or 0) >= 0.8)
    lines = lambda shard: "".join(json.dumps(records[at]) + "\n" for at in kept if at % len(SHARDS) == shard)  # noqa: E731
    assert read_tree("clean") == {name: lines(at).encode() for at, name in enumerate(SHARDS)}


def test_each_distinct_text_is_embedded_once_in_the_whole_cluster(sieve, cluster, model):
    records = rows()
    save_tree("in", records)
    wording.write("old.jsonl", sentence=["cat dog bird", "a text of its own", "🔥"])
    before = cluster.total(r"embedded (\d+) texts")
    summary = assert_same_outputs(sieve, cluster, "--text", "sentence", "--model", model, "--against", "old.jsonl")
    distinct = {row["sentence"] for row in records} - {"", None} | {"cat dog bird", "a text of its own", "🔥"}
    assert cluster.total(r"embedded (\d+) texts") - before == summary["texts"]["embedded"] == len(distinct)
    assert summary["texts"]["unknown"] > 0


def test_an_encoder_in_a_statement_is_run_by_one_job_and_its_vectors_can_be_given_out(sieve, cluster, model):
    save_tree("in", rows())
    table = f"(SELECT id, shelf, embed(sentence, '{model}') AS v FROM 'in' WHERE sentence LIKE '% %')"
    for columns, reads in ("id, shelf, duplicate_of", 1), ("*", 2):
        select = ("-q", "--format", "csv", "-c", f"SELECT {columns} FROM deduplicate({table}, v, 0.9) ORDER BY id")
        before = cluster.logs().count("ReadRowsExec")
        assert sieve.run(*select, "--cluster", cluster.url).stdout == sieve.run(*select).stdout
        assert cluster.logs().count("ReadRowsExec") - before == reads * len(SHARDS)


@pytest.mark.parametrize("compared", ["vectors", "texts", "wording"])
def test_a_corpus_grows_as_it_does_in_one_process(sieve, cluster, model, compared):
    flags = {"vectors": VECTORS, "texts": ("--text", "sentence", "--model", model), "wording": JACCARD}[compared]
    records = rows()
    save_tree("monday", records[:250])
    save_tree("tuesday", records[200:])
    for corpus, more in ("here.lance", ()), ("there.lance", ("--cluster", cluster.url)):
        for day in "monday", "tuesday", "tuesday":
            summary = sieve.dedup(day, *flags, "--against", corpus, "--append", *more)
        assert summary["appended"]["rows"] == 0
    assert lance.dataset("there.lance").to_table().to_pylist() == lance.dataset("here.lance").to_table().to_pylist()


def test_a_warning_about_the_references_reaches_the_client(sieve, cluster):
    save_tree("in", rows())
    wording.write("short.jsonl", text=["too short"])
    flags = ("--text", "text", "--metric", "containment", "--against", "short.jsonl", "--cluster", cluster.url)
    assert sieve.run("dedup", "in", *flags).stderr.count("lower --ngram") == 1


def test_a_result_in_python_has_its_rows_and_decides_again_at_a_higher_threshold(sieve, cluster):
    save_tree("in", rows())
    here = datafusion_sieve.dedup("in", 0.9, column="v")
    there = datafusion_sieve.dedup("in", 0.9, column="v", cluster=cluster.url)
    assert there.at(0.995).duplicates == here.at(0.995).duplicates != here.duplicates
    for name in SHARDS:
        Path("in", name).unlink()
    assert there.kept == here.kept and there.duplicates == here.duplicates


STAGES = ["EmbedTextsExec", "ReadRowsExec", "OpenTablesExec", "DuplicatePairsExec", "KeepRuleExec", "WriteShardExec"]


@pytest.mark.parametrize("stage", STAGES)
def test_an_executor_that_is_lost_and_replaced_costs_no_row(sieve, model, tmp_path_factory, stage):
    """The lost one has done all the work so far, so whatever it had kept must be made again."""
    save_tree("in", rows())
    flags = ["dedup", "in", "-q", "--text", "sentence", "--model", str(model), "--rule", "components", "--mark"]
    sieve.run(*flags, "-o", "here/")
    with Cluster(tmp_path_factory.mktemp("cluster"), 1) as cluster:
        with subprocess.Popen([sieve.binary, *flags, "-o", "there/", "--cluster", cluster.url]) as client:
            try:
                wait_until(stage, lambda: stage in cluster.log(1) or client.poll() is not None)
                client.send_signal(signal.SIGSTOP)
                cluster.add_executor()
                # The scheduler hears of a termination at once, but may take 12 seconds to notice a kill.
                cluster.processes[1].send_signal(signal.SIGKILL if stage == "WriteShardExec" else signal.SIGTERM)
                cluster.processes[1].wait(60)
                client.send_signal(signal.SIGCONT)
                assert client.wait(120) == 0
            finally:
                client.kill()
        assert stage == "WriteShardExec" or "WriteShardExec" in cluster.log(2)
    assert read_tree("there") == read_tree("here")


def test_a_job_with_a_checkpoint_goes_on_from_its_verdicts(sieve, cluster):
    save_tree("in", rows())
    sieve.dedup("in", *JACCARD, "-o", "here/")
    flags = ("in", *JACCARD, "--checkpoint", "kept", "--cluster", cluster.url)
    sieve.dedup(*flags, "-o", "first/")
    before = cluster.logs()
    sieve.dedup(*flags, "-o", "second/")
    assert read_tree("first") == read_tree("second") == read_tree("here")
    assert cluster.logs().count("opening the table") == before.count("opening the table")
    assert cluster.logs().count("WriteShardExec") == before.count("WriteShardExec") + len(SHARDS)
