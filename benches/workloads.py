"""Build real deduplication workloads as Parquet files of (id, text, embedding).

Every source is a Debian package, so row counts move a little with package versions. Run with a workload's name,
it prints the path of an Arrow file of the vectors alone, for the engine's benchmark.
"""

import gzip
import importlib.util
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from tokenizers import Tokenizer

from harness import HOME, vector_array

CODE_ROWS = 1_000_000
MPNET_ROWS = 24_000


def output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def unpack(package: str, into: Path) -> Path:
    subprocess.run(["apt-get", "-qq", "download", package], cwd=into, check=True)
    subprocess.run(["dpkg-deb", "-x", next(into.glob(f"{package}_*.deb")), into], check=True)
    return into


def embed_static(texts: list[str]) -> np.ndarray:
    """Mean of WordLlama's 256-d token vectors: fast enough for a million rows on two cores."""
    from safetensors.numpy import load_file
    from scipy.sparse import csr_matrix

    package = importlib.util.find_spec("wordllama")
    assert package and package.origin, "wordllama is not installed"
    home = Path(package.origin).parent
    tokenizer = Tokenizer.from_file(str(home / "tokenizers/l2_supercat_tokenizer_config.json"))
    (table,) = load_file(home / "weights/l2_supercat_256.safetensors").values()
    table = table.astype(np.float32)
    out = np.empty((len(texts), table.shape[1]), np.float32)
    for at in range(0, len(texts), 20_000):
        rows = [e.ids for e in tokenizer.encode_batch(texts[at : at + 20_000], add_special_tokens=False)]
        sizes = np.array([len(r) for r in rows])
        weights = np.repeat(1 / sizes, sizes).astype(np.float32)
        pooling = csr_matrix((weights, np.concatenate(rows), np.r_[0, sizes.cumsum()]), (len(rows), len(table)))
        out[at : at + len(rows)] = pooling @ table
    return out


def embed_minilm(texts: list[str]) -> np.ndarray:
    import onnxruntime
    from huggingface_hub import hf_hub_download

    repo = "Xenova/all-MiniLM-L6-v2"
    tokenizer = Tokenizer.from_file(hf_hub_download(repo, "tokenizer.json"))
    tokenizer.enable_padding()
    tokenizer.enable_truncation(64)
    model = onnxruntime.InferenceSession(hf_hub_download(repo, "onnx/model.onnx"))
    out = np.empty((len(texts), 384), np.float32)
    by_length = np.argsort([len(t) for t in texts])
    for at in range(0, len(texts), 128):
        rows = by_length[at : at + 128]
        encoded = tokenizer.encode_batch([texts[i] for i in rows])
        ids = np.array([e.ids for e in encoded])
        mask = np.array([e.attention_mask for e in encoded])
        hidden = model.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": ids * 0})[0]
        out[rows] = (hidden * mask[..., None]).sum(1) / mask.sum(1, keepdims=True)
    return out


def code_blocks(archive: Path) -> Iterator[str]:
    with tarfile.open(archive, "r|xz") as tar:
        for member in tar:
            if member.isfile() and member.name.endswith(".c") and (file := tar.extractfile(member)):
                for block in file.read().decode("utf-8", "replace").split("\n\n"):
                    text = " ".join(block.split())
                    if 120 <= len(text) <= 600:
                        yield text


def code(scratch: Path) -> tuple[list[str], np.ndarray]:
    """Blank-line-separated blocks of the Linux kernel's C files, in file order. 256-d."""
    (archive,) = (unpack("linux-source-6.1", scratch) / "usr/src").glob("linux-source-*.tar.xz")
    texts = [text for text, _ in zip(code_blocks(archive), range(CODE_ROWS), strict=False)]
    return texts, embed_static(texts)


def package_descriptions() -> list[str]:
    # `apt-cache search` takes minutes on compressed lists, so read the lists themselves.
    lists = output("apt-get", "indextargets", "--format", "$(FILENAME)", "Identifier: Packages").split()
    lines = output("/usr/lib/apt/apt-helper", "cat-file", *sorted(lists)).splitlines()
    return [line.removeprefix("Description: ") for line in lines if line.startswith("Description: ")]


def packages(_: Path) -> tuple[list[str], np.ndarray]:
    """One-line descriptions of Debian's packages, with many exact copies. MiniLM, 384-d."""
    texts = package_descriptions()
    distinct, position = np.unique(texts, return_inverse=True)
    return texts, embed_minilm(distinct.tolist())[position]


def mpnet(_: Path) -> tuple[list[str], np.ndarray]:
    """The first of those descriptions, embedded with all-mpnet-base-v2. 768-d."""
    from mpnet import embed

    texts = package_descriptions()[:MPNET_ROWS]
    distinct, position = np.unique(texts, return_inverse=True)
    return texts, embed(distinct.tolist())[position]


def fashion(scratch: Path) -> tuple[list[str], np.ndarray]:
    """Fashion-MNIST (Zalando Research) as mean-centred pixels; ids from 60,000 are its test set. 784-d."""
    home = unpack("dataset-fashion-mnist", scratch) / "usr/share/datasets/fashion-mnist"
    raw = [gzip.open(home / f"{part}-images-idx3-ubyte.gz").read()[16:] for part in ("train", "t10k")]
    pixels = np.frombuffer(b"".join(raw), np.uint8).reshape(-1, 784).astype(np.float32)
    return ["train"] * 60_000 + ["test"] * 10_000, pixels - pixels.mean(0)


def write(path: Path, texts: list[str], vectors: np.ndarray) -> None:
    table = pa.table({"id": np.arange(len(texts)), "text": texts, "embedding": vector_array(vectors)})
    pq.write_table(table, path, row_group_size=65_536, use_dictionary=False)
    print(f"{path}: {len(texts):,} x {vectors.shape[1]}", file=sys.stderr)


def parquet_file(name: str) -> Path:
    """The workload's file, made on first use."""
    path = HOME / "workloads" / f"{name}.parquet"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            make = {"code": code, "packages": packages, "mpnet": mpnet, "fashion": fashion}[name]
            write(path.with_suffix(".partial"), *make(Path(scratch)))
        path.with_suffix(".partial").rename(path)
    return path


def vector_file(name: str) -> Path:
    """The workload's vectors in batches of 4,096, shuffled so that any batch is a fair sample. Made on first use."""
    path = parquet_file(name).with_suffix(".arrow")
    if not path.exists():
        table = pq.read_table(parquet_file(name), columns=["embedding"])
        with pa.ipc.new_file(path.with_suffix(".partial"), table.schema) as writer:
            writer.write_table(table.take(np.random.default_rng(0).permutation(len(table))), max_chunksize=4096)
        path.with_suffix(".partial").rename(path)
    return path


if __name__ == "__main__":
    print(vector_file(sys.argv[1]))
