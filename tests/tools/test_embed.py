"""`embed` in SQL, against onnxruntime and NumPy."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from huggingface_hub import hf_hub_download
from models import MINILM, minilm_vectors, static_model, static_vectors

SHORT = ["A cat sat on the mat.", "The dog lay on a rug.", "Zoë's café, 東京 🎉", "", "x"]


@pytest.fixture(scope="module")
def static(tmp_path_factory):
    return static_model(tmp_path_factory.mktemp("static"))


def embed(sieve, texts, model, *options):
    pq.write_table(pa.table({"id": range(len(texts)), "text": texts}), "texts.parquet", row_group_size=700)
    select = f"SELECT embed(text, '{model}') AS v FROM 'texts.parquet' ORDER BY id"
    done = sieve.run("-q", *options, "-c", f"COPY ({select}) TO 'vectors.parquet'")
    return pq.read_table("vectors.parquet")["v"], done.stderr


def cosines(ours, theirs):
    ours = np.array(ours.to_pylist())
    return (ours * theirs).sum(1) / np.linalg.norm(ours, axis=1) / np.linalg.norm(theirs, axis=1)


def test_a_transformer_from_the_hub_agrees_with_onnxruntime(sieve):
    ours, messages = embed(sieve, SHORT, MINILM)
    theirs = minilm_vectors(SHORT)
    assert ours.type.list_size == 384 and cosines(ours, theirs).min() > 0.9999
    assert np.allclose(ours.to_pylist(), theirs, atol=1e-4)
    assert "tokens are averaged" in messages
    assert ours == embed(sieve, SHORT, MINILM, "-c", "SET datafusion.execution.batch_size = 1")[0]


def test_a_transformer_follows_its_sentence_transformers_files_and_counts_cuts(sieve):
    for name in ("config.json", "tokenizer.json", "onnx/model.onnx", "modules.json", "1_Pooling/config.json"):
        source = "sentence-transformers/all-MiniLM-L6-v2" if name.startswith(("modules", "1_")) else MINILM
        Path("model", name).parent.mkdir(parents=True, exist_ok=True)
        Path("model", name).symlink_to(hf_hub_download(source, name))
    Path("model/sentence_bert_config.json").write_text(json.dumps({"max_seq_length": 6}))
    texts = ["A cat sat on the mat.", "The dog lay on a rug.", "A bird"]
    ours, messages = embed(sieve, texts, "model")
    assert cosines(ours, minilm_vectors(texts, 6)).min() > 0.9999
    assert np.allclose(np.linalg.norm(ours.to_pylist(), axis=1), 1)
    assert messages.count("2 text(s) were cut at the model's 6 tokens") == 1 and "averaged" not in messages


def test_a_static_model_agrees_with_numpy_on_any_number_of_threads(sieve, static):
    texts = [f"{SHORT[at % 3]} Number {at % 2500}, of many." for at in range(3000)] + SHORT + ["word " * 900 + "end"]
    one, _ = embed(sieve, [*texts, None], static, "--threads", 1)
    assert one[-1].as_py() is None
    assert np.allclose(one[:-1].to_pylist(), static_vectors(static, texts), atol=1e-5)
    assert one == embed(sieve, pa.array([*texts, None]).dictionary_encode(), static, "--threads", 3)[0]


def test_embed_works_as_a_constant_and_inside_deduplicate(sieve, static):
    table = "(VALUES (1, 'a red fox'), (2, 'A fox, red'), (3, 'tax law'), (4, NULL)) t(id, text)"
    vectors = f"(SELECT id, embed(text, '{static}') AS v FROM {table})"
    kept = sieve.select(f"SELECT id FROM deduplicate({vectors}, v, 0.7) WHERE keep ORDER BY id")
    assert kept == [("1",), ("3",), ("4",)]
    nearest = f"SELECT id FROM {vectors} WHERE cosine_similarity(v, embed('law tax', '{static}')) > 0.99"
    assert sieve.select(nearest) == [("3",)]
    assert sieve.select(f"SELECT embed(NULL, '{static}') IS NULL") == [("true",)]


def test_wrong_arguments_are_refused(sieve, static, monkeypatch, tmp_path):
    assert "embed takes text, not Int64" in sieve.refusal("-c", f"SELECT embed(1, '{static}')")
    assert "must be a quoted folder" in sieve.refusal("-c", "SELECT embed(a, a) FROM (SELECT 'x' AS a)")
    for name, value in {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path), "HF_TOKEN": "hf_made_up"}.items():
        monkeypatch.setenv(name, value)
    message = sieve.refusal("-c", "SELECT embed('a')")
    assert "'minishlab/potion-base-8M' is not in the cache" in message and "hf_made_up" not in message
