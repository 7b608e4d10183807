"""Models for the tests of text, and what the reference tools compute with them."""

import json
import shutil
from pathlib import Path

import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file, save_file
from tokenizers import Tokenizer

MINILM = "Xenova/all-MiniLM-L6-v2"


def static_model(folder: Path, dimension: int = 64, seed: int = 0) -> Path:
    """A model2vec model with MiniLM's tokenizer and random vectors: texts match if they share tokens."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(hf_hub_download(MINILM, "tokenizer.json"), folder / "tokenizer.json")
    table = np.random.default_rng(seed).standard_normal((30_522, dimension), np.float32)
    save_file({"embeddings": table}, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps({"model_type": "model2vec", "normalize": True}))
    return folder


def tokenizer() -> Tokenizer:
    loaded = Tokenizer.from_file(hf_hub_download(MINILM, "tokenizer.json"))
    loaded.no_padding()
    loaded.no_truncation()
    return loaded


def static_vectors(folder: Path, texts: list[str]) -> np.ndarray:
    """Of length 1, or zero."""
    table, tokens = load_file(folder / "model.safetensors")["embeddings"], tokenizer()
    unknown = tokens.token_to_id("[UNK]")
    rows = [[at for at in text.ids if at != unknown] for text in tokens.encode_batch(texts, add_special_tokens=False)]
    sums = np.array([table[row].sum(0, dtype=np.float64) for row in rows])
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-12)


def minilm_vectors(texts: list[str], max_tokens: int = 512) -> np.ndarray:
    """By onnxruntime, in one padded batch, and not normalised."""
    import onnxruntime

    tokens = tokenizer()
    tokens.enable_padding()
    tokens.enable_truncation(max_tokens)
    encoded = tokens.encode_batch(texts)
    ids, mask = np.array([text.ids for text in encoded]), np.array([text.attention_mask for text in encoded])
    session = onnxruntime.InferenceSession(hf_hub_download(MINILM, "onnx/model.onnx"))
    hidden = session.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": ids * 0})[0]
    return (hidden * mask[..., None]).sum(1) / mask.sum(1, keepdims=True)
