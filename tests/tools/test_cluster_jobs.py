"""`sieve dedup --cluster` gives what one process gives, and the executors do the work."""

import gzip
import io
import json
import random
import re
import shutil
import signal
import subprocess
import tarfile
import time
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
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


def stored_tree(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def kill_when(sieve, is_time, *arguments, made):
    """Kills a job in the middle. On a busy machine it may end unseen, and is then run again without the folders `made`."""
    for _ in range(10):
        with subprocess.Popen([sieve.binary, "dedup", "-q", *map(str, arguments)], stdout=subprocess.DEVNULL) as client:
            try:
                while client.poll() is None and not is_time():
                    time.sleep(0.001)
            finally:
                client.kill()
        assert client.returncode in (0, -signal.SIGKILL)
        if not Path(made[0]).exists():
            return
        for folder in made:
            shutil.rmtree(folder)
    pytest.fail("every run ended before the kill")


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


def test_mixed_shards_come_back_clean_and_the_same_in_one_process_after_a_kill_and_on_a_cluster(sieve, cluster):
    records = rows()
    save_tree("in", records)
    job = ("in", *JACCARD, "--window", "exact")
    sieve.dedup(*job, "-o", "alone/")
    sets = [wording.shingles(row["text"]) for row in records]
    kept = wording.kept_by("greedy", len(sets), lambda a, b: (wording.jaccard(sets[a], sets[b]) or 0) >= 0.8)
    lines = lambda shard: "".join(json.dumps(records[at]) + "\n" for at in kept if at % len(SHARDS) == shard)  # noqa: E731
    assert read_tree("alone") == {name: lines(at).encode() for at, name in enumerate(SHARDS)}

    there = ("--cluster", cluster.url)
    sieve.dedup(*job, "-o", "cluster/", *there)
    assert stored_tree("cluster") == stored_tree("alone")

    for name, first, second in ("killed", (), ()), ("killed there", there, there), ("moved", there, ()):
        resumable = (*job, "-o", f"{name}/", "--checkpoint", f"{name} work")
        kill_when(
            sieve,
            lambda: any(Path().glob(".sieve-*/staged/**/*.jsonl*")),
            *resumable,
            *first,
            made=(name, f"{name} work"),
        )
        sieve.dedup(*resumable, *second)
        assert stored_tree(name) == stored_tree("alone"), name


def test_executors_with_other_memory_and_cores_share_a_clustered_search(sieve, tmp_path_factory):
    """The loss is so high that any other leaves, or another division of them, would give other rows."""
    numbers = np.random.default_rng(0)
    vectors = numbers.standard_normal((12_000, 48))[numbers.integers(-200, 12_000, 24_000).clip(0)]
    np.save("v.npy", (vectors + 0.25 * numbers.standard_normal(vectors.shape)).astype(np.float32))
    job = ("v.npy", "--tau", 0.93, "--loss", 0.3)
    assert sieve.dedup(*job, "--duplicates", "here.csv")["dropped"] > 1000
    with Cluster(tmp_path_factory.mktemp("cluster"), 1) as cluster:
        cluster.add_executor("--threads", "2", "--memory-limit", "10M")
        sieve.dedup(*job, "--duplicates", "there.csv", "--cluster", cluster.url)
        assert all("DuplicatePairsExec" in cluster.log(executor) for executor in (1, 2))
    assert Path("there.csv").read_text() == Path("here.csv").read_text()


def write_large_shards(kind):
    """Three files, which are large enough to be surveyed by executors. Only the last shows that `n` is no integer."""
    Path("in").mkdir()
    padding = "x" * 500_000
    for shard in range(3):
        records = [
            {"text": f"text {at}", "n": str(at) if shard < 2 else "none of them", "pad": padding} for at in range(4)
        ]
        if kind == "tar":
            with tarfile.open(f"in/{shard}.tar", "w") as tar:
                for at, row in enumerate(records):
                    for extension, value in ("text", row["text"]), ("cls", row["n"]), ("bin", padding):
                        member = tarfile.TarInfo(f"{shard}-{at}.{extension}")
                        member.size = len(value)
                        tar.addfile(member, io.BytesIO(value.encode()))
        elif kind == "csv":
            Path(f"in/{shard}.csv").write_text(
                "text,n,pad\n" + "".join(",".join(row.values()) + "\n" for row in records)
            )
        else:
            typed = (row | {"n": int(row["n"])} if shard < 2 else row for row in records)
            Path(f"in/{shard}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in typed))


@pytest.mark.parametrize("kind", ["jsonl", "csv", "tar"])
def test_executors_survey_the_files_that_must_be_read_whole(sieve, cluster, kind):
    write_large_shards(kind)
    before = cluster.logs().count("SurveyFilesExec")
    job = ("in", "--text", "text", "--metric", "identical")
    assert sieve.dedup(*job, "-o", "here/")["dropped"] == 8
    sieve.dedup(*job, "-o", "there/", "--cluster", cluster.url)
    assert stored_tree("there") == stored_tree("here")
    assert cluster.logs().count("SurveyFilesExec") == before + 3 and "left to the client" not in cluster.logs()
    describe = ("-q", "-c", "DESCRIBE 'in'")
    assert sieve.run(*describe, "--cluster", cluster.url).stdout == sieve.run(*describe).stdout


def test_a_survey_that_no_executor_can_make_is_left_to_the_client(sieve, tmp_path_factory):
    write_large_shards("jsonl")
    describe = ("-q", "-c", "DESCRIBE 'in'")
    with Cluster(tmp_path_factory.mktemp("cluster"), 0) as cluster:
        assert sieve.run(*describe, "--cluster", cluster.url).stdout == sieve.run(*describe).stdout
        cluster.add_executor()
        with open("in/1.jsonl", "a") as file:
            file.write('{"text": oops}\n')
        assert sieve.refusal(*describe, "--cluster", cluster.url) == sieve.refusal(*describe)
        assert "left to the client" in cluster.logs()


@pytest.mark.parametrize("flags", [VECTORS, (*JACCARD, "--against", "old.jsonl")], ids=["vectors", "wording"])
def test_the_report_is_that_of_one_process(sieve, cluster, flags):
    save_tree("in", [{key: value for key, value in row.items() if key != "id"} for row in rows()])
    wording.write("old.jsonl", text=[row["text"] for row in rows()[::7]])
    sieve.dedup("in", *flags, "--report", "here.html")
    sieve.dedup("in", *flags, "--report", "there.html", "--cluster", cluster.url)
    here, there = (
        re.sub(r'[\d.]+ s\b|"seconds":[\d.e-]+', "", Path(name).read_text()) for name in ("here.html", "there.html")
    )
    assert there == here


def test_conversations_are_compared_by_the_executors(sieve, cluster, model):
    turns = lambda row: [{"role": "user", "content": row["sentence"]}, {"role": "assistant", "content": row["id"]}]  # noqa: E731
    save_tree("in", [{"meta": {"id": row["id"]}, "messages": turns(row)} for row in rows()])
    for compared in ("--metric", "jaccard"), ("--model", model):
        assert_same_outputs(
            sieve, cluster, "--text", "messages", "--role", "user", "--id", "meta.id", "--force", *compared
        )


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


@pytest.mark.parametrize("compared", ["v, 0.9", "text, 0.8, metric => 'jaccard'"])
def test_the_client_of_a_statement_holds_no_compared_column_that_it_does_not_give_out(sieve, cluster, compared):
    """It would have to read that column, so its scan would show rows."""
    save_tree("in", rows())
    call = f"deduplicate('in', {compared})"
    for select in f"id FROM {call} WHERE keep ORDER BY id", f"count(*), max(group_size) FROM {call} d WHERE NOT d.keep":
        statement = ("-q", "--format", "csv", "-c", f"SELECT {select}")
        assert sieve.run(*statement, "--cluster", cluster.url).stdout == sieve.run(*statement).stdout
        assert rows_scanned(sieve, cluster, f"SELECT {select}") == 0
    assert rows_scanned(sieve, cluster, f"SELECT * FROM {call}") == len(rows())


def rows_scanned(sieve, cluster, select):
    plan = sieve.run("-q", "--format", "csv", "-c", f"EXPLAIN ANALYZE {select}", "--cluster", cluster.url).stdout
    return sum(map(int, re.findall(r"ScanExec.*output_rows=(\d+)", plan)))


@pytest.mark.parametrize("compared", ["vectors", "texts", "wording"])
def test_a_corpus_grows_as_it_does_in_one_process(sieve, cluster, model, compared):
    flags = {"vectors": VECTORS, "texts": ("--text", "sentence", "--model", model), "wording": JACCARD}[compared]
    records = rows()
    save_tree("monday", records[:250])
    save_tree("tuesday", records[200:])
    for corpus, more in ("here.lance", ()), ("there.lance", ("--cluster", cluster.url)):
        for day in "monday", "tuesday", "tuesday":
            before = cluster.logs().count("KeepRuleExec")
            summary = sieve.dedup(day, *flags, "--against", corpus, "--append", *more)
            assert (cluster.logs().count("KeepRuleExec") > before) == bool(more)
        assert summary["appended"]["rows"] == 0
    assert lance.dataset("there.lance").to_table().to_pylist() == lance.dataset("here.lance").to_table().to_pylist()


@pytest.mark.parametrize("metric", ["jaccard", "identical"])
def test_executors_sign_a_corpus_and_then_read_only_its_candidates(sieve, cluster, metric):
    """The corpus has more rows than one chunk of signatures, and starts with none."""
    texts = [f"row {at} has the words {at * 7} and {at * 11}" for at in range(5100)]
    old = pa.table({"id": range(5000), "text": texts[:5000]})
    pq.write_table(pa.table({"id": range(5000, 5060), "text": texts[4990:5050]}), "monday.parquet")
    pq.write_table(pa.table({"id": range(6000, 6061), "text": texts[5040:] + texts[4500:4501]}), "tuesday.parquet")
    before = cluster.total(r"reading (\d+) of the corpus's")
    for name, more in ("here", ()), ("there", ("--cluster", cluster.url)):
        lance.write_dataset(old, f"{name}.lance")
        flags = ("--text", "text", "--metric", metric, "--against", f"{name}.lance", "--append", *more)
        assert sieve.dedup("monday.parquet", *flags)["dropped"] == 10
        assert sieve.dedup("tuesday.parquet", *flags, "--duplicates", f"{name}.csv")["dropped"] == 11
    assert Path("there.csv").read_text() == Path("here.csv").read_text().replace("here.lance", "there.lance")
    there = lance.dataset("there.lance").to_table()
    assert there["sieve_signature"].null_count == 0
    assert there.to_pylist() == lance.dataset("here.lance").to_table().to_pylist()
    assert cluster.total(r"reading (\d+) of the corpus's") - before == 2 * 11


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
    assert pa.table(there.kept) == pa.table(here.kept) and there.duplicates == here.duplicates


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
                cluster.processes[1].wait(30)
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


def test_the_tasks_of_a_killed_job_cannot_write_among_the_shards_of_one_with_other_options(sieve, cluster):
    """They may run on for any time, so the folder that they write to must never be used again."""
    save_tree("in", rows())
    folders = []
    for tau in 0.5, 0.9, 0.5:
        is_writing = lambda: any(own.parent not in folders for own in Path().glob(".sieve-*/staged"))  # noqa: E731
        flags = ("--tau", tau, "-o", "clean/", "--checkpoint", "kept", "--cluster", cluster.url)
        kill_when(sieve, is_writing, "in", *JACCARD, *flags, made=("clean", "kept"))
        folders.extend(own.parent for own in Path().glob(".sieve-*/staged") if own.parent not in folders)
    assert len(folders) == 3


def test_executors_keep_their_embeddings_in_the_checkpoint(sieve, cluster, model, tmp_path_factory):
    save_tree("in", rows())
    job = ("in", "--text", "sentence", "--checkpoint", "kept", "--cluster", cluster.url)

    def embedded_by(*flags):
        before = cluster.total(r"embedded (\d+) texts")
        summary = sieve.dedup(*job, *flags, "-o", "there/", "--force")
        alone = sieve.dedup("in", "--text", "sentence", *flags, "-o", "here/", "--force")
        assert without_times(summary) == without_times(alone) and stored_tree("there") == stored_tree("here")
        return (cluster.total(r"embedded (\d+) texts") - before) / summary["texts"]["embedded"]

    assert embedded_by("--model", model) == 1
    assert embedded_by("--model", model, "--tau", 0.7) == 0
    logs = sorted(Path("kept").glob("sieve-vectors-*"))
    logs[0].write_bytes(logs[0].read_bytes()[:-1])
    assert 0 < embedded_by("--model", model, "--tau", 0.8) < 0.5
    assert embedded_by("--model", static_model(tmp_path_factory.mktemp("other"), seed=1)) == 1
    assert not any(log.exists() for log in logs)


@pytest.mark.parametrize("join", ["x, LATERAL ({}) m", "x LEFT JOIN LATERAL ({}) m ON true"])
def test_a_lateral_top_k_is_searched_by_both_executors(sieve, cluster, join):
    save_tree("in", rows())
    nearest = "SELECT y.id FROM 'in' y ORDER BY x.v <=> y.v, y.id LIMIT 2"
    select = ("-q", "--format", "csv", "-c", f"SELECT x.id, m.id FROM 'in' {join.format(nearest)} ORDER BY 1, 2")
    searches = lambda: [len(re.findall(r"ThresholdIvfExec .*: [1-9]", cluster.log(at))) for at in (1, 2)]  # noqa: E731
    before = searches()
    there = sieve.run(*select, "--cluster", cluster.url)
    assert there.stdout == sieve.run(*select).stdout and not there.stderr
    assert all(now > earlier for now, earlier in zip(searches(), before, strict=True))


def test_a_search_for_a_subquerys_value_says_how_to_reach_the_cluster(sieve, cluster):
    pq.write_table(pa.table({"id": range(50), "v": [[1.0, at / 7] for at in range(50)]}), "t.parquet")
    vector = "(SELECT v FROM 't.parquet' WHERE id = 7)"
    as_value = f"SELECT id FROM 't.parquet' ORDER BY v <=> {vector} LIMIT 5"
    in_from = f"SELECT t.id FROM 't.parquet' t, {vector} q ORDER BY t.v <=> q.v LIMIT 5"
    here, there = (sieve.run("-q", "--cluster", cluster.url, "-c", query) for query in (as_value, in_from))
    assert "move the subquery to FROM" in here.stderr and "bug" not in here.stderr
    assert there.stdout == here.stdout and not there.stderr
