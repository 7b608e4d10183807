"""all-mpnet-base-v2 in NumPy, so that a workload of 768 dimensions needs no deep learning framework."""

import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from scipy.special import erf
from tokenizers import Tokenizer

REPO = "sentence-transformers/all-mpnet-base-v2"
WIDTH, LAYERS, HEADS = 768, 12, 12
BATCH_TOKENS = 2048


def distance_buckets(length: int) -> np.ndarray:
    """For each pair of places: 16 buckets each way, 8 of one distance and 8 that widen up to 128."""
    ahead = np.arange(length) - np.arange(length)[:, None]
    far = 8 + (np.log2(np.maximum(abs(ahead), 8) / 8) * 2).astype(int)
    return 16 * (ahead > 0) + np.where(abs(ahead) < 8, abs(ahead), np.minimum(far, 15))


def pooled(weights: dict[str, np.ndarray], ids: np.ndarray) -> np.ndarray:
    """The mean hidden state of each text. All have one length, so nothing is masked."""
    texts, length = ids.shape

    def dense(name: str, x: np.ndarray) -> np.ndarray:
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def norm(name: str, x: np.ndarray) -> np.ndarray:
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5)
        return x * weights[f"{name}.LayerNorm.weight"] + weights[f"{name}.LayerNorm.bias"]

    # The first two places are set aside for padding.
    places = weights["embeddings.position_embeddings.weight"][2 : 2 + length]
    x = norm("embeddings", (weights["embeddings.word_embeddings.weight"][ids] + places).reshape(-1, WIDTH))
    bias = weights["encoder.relative_attention_bias.weight"][distance_buckets(length)].transpose(2, 0, 1)
    for layer in (f"encoder.layer.{at}" for at in range(LAYERS)):
        q, k, v = (
            dense(f"{layer}.attention.attn.{n}", x).reshape(texts, length, HEADS, -1).swapaxes(1, 2) for n in "qkv"
        )
        scores = q @ k.swapaxes(2, 3) / (WIDTH // HEADS) ** 0.5 + bias
        shares = np.exp(scores - scores.max(3, keepdims=True))
        mixed = (shares / shares.sum(3, keepdims=True) @ v).swapaxes(1, 2).reshape(-1, WIDTH)
        x = norm(f"{layer}.attention", x + dense(f"{layer}.attention.attn.o", mixed))
        inner = dense(f"{layer}.intermediate.dense", x)
        x = norm(f"{layer}.output", x + dense(f"{layer}.output.dense", inner * (1 + erf(inner / 2**0.5)) / 2))
    return x.reshape(texts, length, WIDTH).mean(1)


def embed(texts: list[str]) -> np.ndarray:
    tokenizer = Tokenizer.from_file(hf_hub_download(REPO, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(64)
    weights = load_file(hf_hub_download(REPO, "model.safetensors"))
    tokens = [encoded.ids for encoded in tokenizer.encode_batch(texts)]
    lengths, out = np.array([len(ids) for ids in tokens]), np.empty((len(texts), WIDTH), np.float32)
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for rows in np.array_split(alike, 1 + len(alike) * length // BATCH_TOKENS):
            out[rows] = pooled(weights, np.array([tokens[row] for row in rows]))
    return out
