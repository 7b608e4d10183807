"""The text models that the benchmarks use."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from safetensors.numpy import save_file
from tokenizers import Tokenizer

from harness import HOME, THREADS

POTION = "minishlab/potion-base-8M"
MINILM = "Xenova/all-MiniLM-L6-v2"
DISTILLED = HOME / "workloads/minilm-static"


class OnnxMiniLM:
    """MiniLM in onnxruntime, in batches of like length."""

    def __init__(self) -> None:
        self.tokenizer = Tokenizer.from_file(hf_hub_download(MINILM, "tokenizer.json"))
        self.tokenizer.enable_padding()
        self.tokenizer.enable_truncation(512)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = THREADS
        self.session = onnxruntime.InferenceSession(hf_hub_download(MINILM, "onnx/model.onnx"), options)

    def pool(self, ids: np.ndarray, mask: np.ndarray) -> np.ndarray:
        hidden = self.session.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": ids * 0})[0]
        return (hidden * mask[..., None].astype(np.float32)).sum(1) / mask.sum(1, keepdims=True)

    def embed(self, texts: list[str]) -> np.ndarray:
        out = np.empty((len(texts), 384), np.float32)
        by_tokens = np.argsort([len(self.tokenizer.encode(text)) for text in texts])
        for at in range(0, len(texts), 32):
            rows = by_tokens[at : at + 32]
            encoded = self.tokenizer.encode_batch([texts[row] for row in rows])
            out[rows] = self.pool(np.array([e.ids for e in encoded]), np.array([e.attention_mask for e in encoded]))
        return out


def distil(folder: Path) -> None:
    """A model of potion-base-8M's shape, by model2vec's recipe: embed each token, reduce, and weight by rank."""
    teacher = OnnxMiniLM()
    first, last = (teacher.tokenizer.token_to_id(token) for token in ("[CLS]", "[SEP]"))
    ids = np.array([[first, token, last] for token in range(teacher.tokenizer.get_vocab_size())])
    table = np.concatenate([teacher.pool(part, np.ones_like(part)) for part in np.array_split(ids, 128)])
    table -= table.mean(0)
    table = table @ np.linalg.eigh(table.T @ table)[1][:, ::-1][:, :256]
    # A token's place in the vocabulary stands for its frequency, once the placeholders are left out.
    ranks = np.cumsum(["[unused" not in str(teacher.tokenizer.id_to_token(at)) for at in range(len(table))])
    shares = 1 / (ranks + 1) / (1 / (ranks + 1)).sum()
    table *= (1e-4 / (1e-4 + shares))[:, None]
    folder.mkdir(parents=True, exist_ok=True)
    save_file({"embeddings": np.ascontiguousarray(table, np.float32)}, folder / "model.safetensors")
    teacher.tokenizer.no_padding()
    teacher.tokenizer.no_truncation()
    teacher.tokenizer.save(str(folder / "tokenizer.json"))
    (folder / "config.json").write_text(json.dumps({"model_type": "model2vec", "normalize": True}))


def static_model(name: str) -> str:
    """`name`, or for "distilled" a folder that is made from MiniLM on first use."""
    if name != "distilled":
        return name
    if not DISTILLED.exists():
        print(f"Distilling {MINILM} into {DISTILLED}", file=sys.stderr)
        distil(DISTILLED.with_suffix(".partial"))
        shutil.move(DISTILLED.with_suffix(".partial"), DISTILLED)
    return str(DISTILLED)
