"""`sieve dedup --text`, against a search of every pair in NumPy."""

import base64
import hashlib
import json
import random
import uuid
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from huggingface_hub import hf_hub_download
from models import MINILM, static_model, static_vectors, tokenizer
from safetensors.numpy import load_file, save_file

WORDS = "red green blue fox dog bird runs sleeps sings river house tree stone cloud quickly never old new".split()


@pytest.fixture(scope="module")
def static(tmp_path_factory):
    return static_model(tmp_path_factory.mktemp("static"))


def sentences(count, seed=0):
    choose = random.Random(seed).choices
    return [" ".join(choose(WORDS, k=6)) for _ in range(count)]


def write(path, **columns):
    rows = zip(*columns.values(), strict=True)
    lines = [json.dumps({"id": at, **dict(zip(columns, row, strict=True))}) for at, row in enumerate(rows)]
    Path(path).write_text("\n".join(lines) + "\n")
    return path


def read(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def clean(sieve, model, *arguments):
    """The summary, and the ids kept."""
    summary = sieve.dedup(*arguments, "--model", model, "--window", "exact", "-o", "clean.jsonl", "--force")
    return summary, [row["id"] for row in read("clean.jsonl")]


def greedy(vectors, tau, order=None):
    kept = []
    for row in order or range(len(vectors)):
        if not (vectors[kept] @ vectors[row] >= tau).any():
            kept.append(row)
    return sorted(kept)


def test_texts_go_to_a_clean_file_and_a_report(sieve, static):
    texts = sentences(500) + sentences(100)
    summary, kept = clean(sieve, static, write("docs.jsonl", body=texts), "--text", "body", "--report", "report.html")
    assert kept == greedy(static_vectors(static, texts), 0.9) and 100 < len(kept) < 500
    assert read("clean.jsonl") == [row for row in read("docs.jsonl") if row["id"] in kept]
    assert summary["tau"] == 0.9 and summary["texts"]["embedded"] == len(set(texts))
    report = sieve.report("report.html")
    assert "Texts embedded by" in report and any(text in report for text in texts)


def test_the_order_the_reference_and_the_target_apply_to_texts(sieve, static):
    texts, seen = sentences(300), sentences(100, seed=1)
    vectors, options = static_vectors(static, texts), (write("docs.jsonl", body=texts), "--text", "body")
    assert clean(sieve, static, *options, "--order-by", "id DESC")[1] == greedy(vectors, 0.9, range(299, -1, -1))
    unseen = np.flatnonzero((vectors @ static_vectors(static, seen).T).max(1) < 0.8).tolist()
    against = ("--against", write("seen.jsonl", body=seen), "--tau", 0.8)
    assert clean(sieve, static, *options, *against)[1] == greedy(vectors, 0.8, unseen) and len(unseen) < 280
    summary, kept = clean(sieve, static, *options, "--target-rows", 150)
    assert abs(len(kept) - 150) <= 5 and summary["tau"] < 0.9


def test_texts_that_the_model_cannot_read_match_only_their_copies(sieve, static):
    texts = ["🎉", "🔥", "🎉", "ᚠᚢᚦ.", "ᚱᚲᚷ.", "ᚠᚢᚦ.", None, None, "", "", " ", " ", "a fox", "A fox", "🎉", "a fox"]
    options = (write("docs.jsonl", body=texts, shelf=[1] * 14 + [None] * 2), "--text", "body")
    distinct = [0, 1, 3, 4, *range(6, 13)]
    for tau in (1, 0.9, -1):
        summary, kept = clean(sieve, static, *options, "--tau", tau)
        assert kept == distinct and (summary["unusable"], summary["texts"]["unknown"]) == (6, 7)
    assert clean(sieve, static, *options, "--within", "shelf")[1] == [*distinct, 14, 15]
    seen = pa.table({"body": ["🔥", "🎉"], "shelf": pa.array([1, 2], pa.int32())})
    pq.write_table(seen, "seen.parquet")
    kept = clean(sieve, static, *options, "--within", "shelf", "--against", "seen.parquet")[1]
    assert kept == [0, *distinct[2:], 14, 15]
    nested = write("nested.jsonl", body=["🎉"] * 3, meta=[{"shelf": 1}, {"shelf": 2}, {"shelf": 1}])
    assert clean(sieve, static, nested, "--text", "body", "--within", "meta.shelf")[1] == [0, 1]


def unreadable_texts():
    """Unrelated texts, in groups to which an English model gives like vectors."""
    draw = random.Random(0)

    def bases(count):
        return "".join(draw.choices("ACGT", k=count))

    makers = [
        lambda: "sequence: " + bases(150),
        lambda: "\n".join(bases(60) for _ in range(30)),
        lambda: " ".join(bases(10).lower() for _ in range(30)),
        lambda: " ".join(bases(3) for _ in range(90)),
        lambda: " ".join(bases(200)),
        lambda: "sha256 " + hashlib.sha256(draw.randbytes(9)).hexdigest(),
        lambda: hashlib.md5(draw.randbytes(9)).hexdigest(),
        lambda: draw.randbytes(600).hex(" "),
        lambda: " ".join(str(draw.randrange(10, 300)) for _ in range(900)),
        lambda: str(uuid.UUID(bytes=draw.randbytes(16))),
        lambda: base64.b64encode(draw.randbytes(3000)).decode(),
    ]
    sentences = ["我喜欢猫", "我讨厌狗", "我的猫", "我的狗", "Завтра будет дождь", "Поезд опоздал на два часа"]
    sentences += [f"Translate the following sentence into English: {words}" for words in ("蜘蛛蝴蝶", "葡萄橄榄")]
    sentences += ["my reaction 😀", "my reaction 😡"]
    sentences += ["कल दोपहर में तेज़ बारिश हो सकती है", "कोहरे के कारण रेलगाड़ी आज दो घंटे देर से आई", "??? ??", "?? ????"]
    return sentences + [make() for make in makers for _ in range(3)]


def test_texts_that_are_spelled_out_in_fragments_match_only_their_copies(sieve, static):
    texts = unreadable_texts()
    write("docs.jsonl", body=[*texts, *texts, "Kubernetes and kubectl", "kubectl and Kubernetes"])
    distinct = [*range(len(texts)), 2 * len(texts)]
    summary, kept = clean(sieve, static, "docs.jsonl", "--text", "body", "--tau", 0.6)
    assert kept == distinct and summary["texts"]["unknown"] == 2 * len(texts)
    rows = f"(SELECT id, embed(body, '{static}') AS v FROM 'docs.jsonl' WHERE id < {len(texts)})"
    statement = f"SELECT count(*) FROM deduplicate({rows}, v, 0.6) WHERE NOT keep"
    # SQL's vectors are the model's own, so all that it can do is warn.
    assert f"{len(texts)} text(s) are mostly outside" in sieve.run("-c", statement).stderr


def test_texts_that_were_lost_in_decoding_are_kept(sieve, static):
    lost = [text.encode("cp1251").decode(errors="surrogateescape") for text in ("привет мир", "погода миф")]
    options = (write("docs.jsonl", title=["news"] * 4, body=[*lost, *["a red fox \ud83d"] * 2]), "--text", "body")
    assert clean(sieve, static, *options)[1] == clean(sieve, static, *options, "--text", "title")[1] == [0, 1, 2]


def test_a_corpus_refuses_a_model_that_has_changed_under_its_name(sieve):
    options = (write("docs.jsonl", body=sentences(20)), "--text", "body", "--model", static_model(Path("model")))
    sieve.dedup(*options, "--against", "corpus.lance", "--append")
    rows = lance.dataset("corpus.lance").to_table()
    field = rows.field("embedding")
    # Corpora store the hash, so what goes into it must not change from one release to the next.
    files = Path("model/tokenizer.json").read_bytes() + Path("model/model.safetensors").read_bytes()
    expected = hashlib.sha256(b"prompt=\ntruncate_dim=0\nnormalize=true\n" + files).hexdigest()[:32]
    assert field.metadata[b"sieve:model_hash"].decode() == expected
    # Earlier releases stored no hash.
    field = field.with_metadata({key: value for key, value in field.metadata.items() if key != b"sieve:model_hash"})
    lance.write_dataset(rows.drop_columns("embedding").append_column(field, rows["embedding"]), "old.lance")
    static_model(Path("model"))
    for corpus in ("corpus.lance", "old.lance"):
        assert sieve.dedup(*options, "--against", corpus, "--append")["kept"] == 0
    static_model(Path("model"), seed=1)
    assert "has changed" in sieve.refusal("dedup", *options, "--against", "corpus.lance", "--append")


def test_several_columns_are_embedded_apart_and_count_equally(sieve, static):
    titles = ["red fox", "fox red", "red fox", "old tree", None, "", "🎉", "🔥", "🎉"]
    bodies = ["old tree", "tree old", "blue river", "red fox", "new house", "house new", "dog", "dog", "Dog"]
    options = (write("docs.jsonl", title=titles, body=bodies), "--text", "title", "--text", "body")
    summary, kept = clean(sieve, static, *options)
    assert kept == [0, 2, 3, 4, 6, 7] and summary["texts"]["embedded"] == len(set(titles + bodies) - {None, ""})


def test_vectors_are_written_only_on_request_and_survive_a_spill(sieve, static):
    texts = [f"{text} {at % 2500}" for at, text in enumerate(sentences(2500) * 2)] + ["🎉", None]
    options = (write("docs.jsonl", body=texts), "--text", "body", "--model", static, "--tau", 0.99)
    sieve.dedup(*options, "-o", "plain.parquet")
    sieve.dedup(*options, "-o", "with.parquet", "--keep-vectors", "v", "--memory-limit", "8M", "--threads", 3)
    plain, with_vectors = pq.read_table("plain.parquet"), pq.read_table("with.parquet")
    assert plain.column_names == ["id", "body"] and plain == with_vectors.drop_columns("v")
    *vectors, last = with_vectors["v"].to_pylist()
    assert last is None and np.allclose(vectors, static_vectors(static, plain["body"].to_pylist()[:-1]), atol=1e-5)
    sieve.dedup(*options, "-o", "with.jsonl", "--keep-vectors", "v")
    assert np.allclose(read("with.jsonl")[0]["v"], vectors[0])


def test_an_inputs_own_vectors_are_used_unless_a_model_is_named(sieve, static):
    options = (write("docs.jsonl", body=["a", "a", "b"], v=[[1.5, 0], [0, 1.5], [1.5, 0]]), "--text", "body")
    done = sieve.run("dedup", *options, "--tau", 0.9, "-o", "own.jsonl", "--json")
    assert [row["id"] for row in read("own.jsonl")] == [0, 1] and "texts" not in json.loads(done.stdout)
    assert "--model" in done.stderr and "'v'" in done.stderr
    assert "--model" in sieve.run("dedup", *options, "--tau", 0.9, "--report", "1.html").stderr
    assert not sieve.run("dedup", "-q", *options, "--tau", 0.9, "--report", "2.html", "--column", "v").stderr
    assert clean(sieve, static, *options)[1] == [0, 2]
    assert clean(sieve, static, *options, "--against", write("seen.jsonl", body=["b"], w=[[0.5]]))[1] == [0]


def test_long_documents_with_one_opening_are_told_apart_or_counted(sieve, static):
    texts = ["red fox " * 400 + ending * 800 for ending in ("old tree ", "blue river ")]
    options = (write("docs.jsonl", body=texts), "--text", "body")
    assert clean(sieve, static, *options)[1] == [0, 1]
    for name in ("config.json", "tokenizer.json", "onnx/model.onnx"):
        Path("model", name).parent.mkdir(parents=True, exist_ok=True)
        Path("model", name).symlink_to(hf_hub_download(MINILM, name))
    Path("model/tokenizer_config.json").write_text(json.dumps({"model_max_length": 8}))
    write("docs.jsonl", body=[*texts, "🎉", "🔥"])
    done = sieve.run("dedup", *options, "--model", "model", "--json")
    summary = json.loads(done.stdout)
    assert (summary["dropped"], summary["texts"]["cut"]) == (1, 2) and "2 text(s) were cut" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ((), "--model needs --text"),
        (("--text", "id"), "--text must name text"),
        (("--text", "body", "--text", "BODY"), "twice"),
        (("--text", "body", "--column", "body"), "not both"),
        (("--text", "body", "--keep-vectors", "id"), "--keep-vectors must name a new column"),
        (("--text", "body", "--against", "other.jsonl"), "'other.jsonl' has no column 'body'"),
        (("--text", "body", "--order-by", "missing"), "missing"),
    ],
)
def test_wrong_options_are_refused(sieve, static, arguments, reason):
    write("other.jsonl", title=["a"])
    assert reason in sieve.refusal(
        "dedup", write("docs.jsonl", body=["a"]), "--tau", 0.9, "--model", static, *arguments
    )


def test_a_model_that_drops_different_documents_says_how_little_they_share(sieve, static):
    pages = [" ".join(sentences(60, seed)) for seed in range(30)]
    options = ("--text", "body", "--model", static, "--json")
    done = sieve.run("dedup", write("docs.jsonl", body=pages), *options)
    assert json.loads(done.stdout)["dropped"] == 29
    assert "of 29 sampled long texts that are dropped, 29 (100%) share under half" in done.stderr
    assert "--metric jaccard" in done.stderr and "--confirm" in done.stderr
    assert "share under half" not in sieve.run("dedup", write("copies.jsonl", body=pages[:1] * 3), *options).stderr
    confirmed = sieve.dedup("docs.jsonl", *options[:-1], "--confirm", "jaccard_similarity(a.body, b.body) >= 0.5")
    assert confirmed["dropped"] == 0


def test_a_model_under_which_unrelated_texts_are_alike_gets_a_warning(sieve, static):
    options = (write("docs.jsonl", body=sentences(100)), "--text", "body", "--model")
    assert "random pairs" not in sieve.run("dedup", *options, static).stderr
    narrow = static_model(Path("narrow"))
    table = load_file(narrow / "model.safetensors")["embeddings"]
    save_file({"embeddings": table + 1.2}, narrow / "model.safetensors")
    assert "of random pairs of texts score 0.80 or more" in sieve.run("dedup", *options, narrow).stderr
    # One language among others is too rare to show in random pairs, but its texts are dropped for each other.
    numbers = [f"{at} {at + 100} {at + 200}" for at in range(20)]
    table[[token for text in tokenizer().encode_batch(numbers) for token in text.ids]] += 10
    save_file({"embeddings": table}, narrow / "model.safetensors")
    write("docs.jsonl", body=sentences(100) + numbers)
    assert "share hardly a word" in sieve.run("dedup", *options, narrow).stderr


def test_a_model_embeds_the_chosen_turns_of_a_conversation(sieve, static):
    said = [("red fox", "old tree"), ("red fox", "blue river"), ("green bird", "old tree")]
    chats = [[{"role": "user", "content": a}, {"role": "assistant", "content": b}] for a, b in said]
    options = (write("docs.jsonl", messages=chats), "--text", "messages")
    assert clean(sieve, static, *options)[1] == [0, 1, 2]
    assert clean(sieve, static, *options, "--role", "user")[1] == [0, 2]
    assert clean(sieve, static, "docs.jsonl", "--text", "messages[1].content")[1] == [0, 1]
    against = ("--against", write("quiz.jsonl", question=["green bird"]), "--against-text", "question")
    assert clean(sieve, static, *options, "--role", "user", *against)[1] == [0]
