"""A static model with a BPE tokenizer is run word by word, and must give the bits of the whole text's tokens."""

import json
import random
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from huggingface_hub import hf_hub_download
from safetensors.numpy import save_file
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, trainers

PIECES = [
    *["the", "The", "cat", "it's", "we'll", "'s", "'", "don't", "x", "foo_bar", "p->next", "0x1F", "12", "3.5"],
    *[" ", " ", " ", " ", "  ", "\n", "\n\n", "\t", "\r\n", "\x0b", "\x1c", "\u00a0", "▁"],
    *[".", ",", "(", ");", "<", "=", "<0x0A>", "é", "e\u0301", "\u0338", "кот", "дом", "東京", "🎉", "ǅ", "Ⅳ"],
]


def texts(seed, count):
    draw = random.Random(seed)
    return ["".join(draw.choices(PIECES, k=draw.randrange(30))) for _ in range(count)]


def sentencepiece(marks_spaces, byte_fallback):
    """Trained on whole lines, so that some tokens cross words, and without some characters of the test's texts."""
    tokenizer = Tokenizer(models.BPE(unk_token="<unk>", fuse_unk=True))
    if marks_spaces == "normalizer":
        tokenizer.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    else:
        tokenizer.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme=marks_spaces, split=marks_spaces == "always")
    lines = [line.translate({ord(c): None for c in "\n\t🎉東,"}).replace("<0x0A>", "") for line in texts(1, 500)]
    trainer = trainers.BpeTrainer(vocab_size=170, special_tokens=["<unk>", "<s>"], show_progress=False)
    tokenizer.train_from_iterator(lines, trainer)
    described = json.loads(tokenizer.to_str())
    if byte_fallback:
        vocab = described["model"]["vocab"]
        vocab.update({f"<0x{byte:02X}>": at for at, byte in enumerate(range(256), len(vocab))})
        described["model"]["byte_fallback"] = True
    return Tokenizer.from_str(json.dumps(described))


def gpt2(add_prefix_space):
    tokenizer = Tokenizer.from_file(hf_hub_download("openai-community/gpt2", "tokenizer.json"))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=add_prefix_space)
    if add_prefix_space:
        tokenizer.normalizer = normalizers.NFC()
        tokenizer.add_tokens(["   ", "<s>"])
    return tokenizer


TOKENIZERS = {
    "llama": lambda: sentencepiece("normalizer", True),
    "no byte tokens": lambda: sentencepiece("normalizer", False),
    "metaspace": lambda: sentencepiece("always", False),
    "unsplit metaspace": lambda: sentencepiece("first", True),
    "gpt2": lambda: gpt2(False),
    "prefix space": lambda: gpt2(True),
}


@pytest.mark.parametrize("name", TOKENIZERS)
def test_the_vectors_are_those_of_the_tokenizers_own_tokens(sieve, name):
    tokenizer = TOKENIZERS[name]()
    random_numbers = np.random.default_rng(0)
    size = tokenizer.get_vocab_size()
    table = random_numbers.standard_normal((100, 8)).astype(np.float16)
    mapping = random_numbers.integers(100, size=size)
    weights = random_numbers.random(size, np.float32)
    Path("model").mkdir()
    tokenizer.save("model/tokenizer.json")
    save_file({"embeddings": table, "mapping": mapping, "weights": weights}, "model/model.safetensors")
    Path("model/config.json").write_text(json.dumps({"model_type": "model2vec"}))
    sample = [*texts(2, 600), "a <s>cat and <s> the dog<s>", "cat<|endoftext|>cat", "x" * 200 + " the"]
    pq.write_table(pa.table({"id": range(len(sample)), "text": sample}), "texts.parquet")

    sieve.run("-q", "-c", "COPY (SELECT embed(text, 'model') AS v FROM 'texts.parquet' ORDER BY id) TO 'out.parquet'")

    unknown = tokenizer.token_to_id("<unk>")
    for text, vector in zip(sample, pq.read_table("out.parquet")["v"].to_pylist(), strict=True):
        tokens = [token for token in tokenizer.encode(text, add_special_tokens=False).ids if token != unknown]
        expected = np.zeros(8, np.float32)
        for token in tokens:
            expected += table[mapping[token]].astype(np.float32) * weights[token]
        assert vector == (expected / np.float32(max(len(tokens), 1))).tolist(), text
