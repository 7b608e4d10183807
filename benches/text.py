"""From raw text to kept rows against SemHash, with one static model; and ONNX against onnxruntime."""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from harness import (
    HOME,
    ROUNDS,
    SCRATCH,
    THREADS,
    Script,
    in_turns,
    markdown,
    median_seconds,
    middle,
    read_vectors,
    sieve,
    timed,
    unit,
)

TAU = 0.9
INPUT, CLEAN = SCRATCH / "texts.jsonl", SCRATCH / "clean.jsonl"


@dataclass
class Run:
    seconds: float
    # The part of those seconds that went to loading the model and embedding.
    embedding: float
    peak_bytes: int
    dropped: int


def read_field(path: Path, field: str) -> list:
    with path.open() as lines:
        return [json.loads(line)[field] for line in lines]


def write_texts(path: Path, texts: list[str]) -> None:
    path.write_text("".join(json.dumps({"id": at, "text": text}) + "\n" for at, text in enumerate(texts)))


def load_texts(data: str, rows: int) -> list[str]:
    from workloads import code_blocks, package_descriptions, unpack

    if data == "packages":
        return package_descriptions()[:rows]
    path = HOME / f"workloads/code-{rows}.jsonl"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            (archive,) = (unpack("linux-source-6.1", Path(scratch)) / "usr/src").glob("linux-source-*.tar.xz")
            write_texts(path.with_suffix(".partial"), list(islice(code_blocks(archive), rows)))
        path.with_suffix(".partial").rename(path)
    return read_field(path, "text")


def run_semhash(model: str) -> None:
    """Runs in a process of its own, so that its peak memory is its own. Imports and writing are not timed."""
    from model2vec import StaticModel
    from semhash import SemHash

    embedding = []

    class TimedEncoder:
        def __init__(self) -> None:
            self.model, seconds = timed(lambda: StaticModel.from_pretrained(model))
            embedding.append(seconds)

        def encode(self, inputs: list[str], **options: object) -> np.ndarray:
            vectors, seconds = timed(lambda: self.model.encode(inputs, **options))
            embedding.append(seconds)
            return vectors

    result, seconds = timed(
        lambda: SemHash.from_records(read_field(INPUT, "text"), model=TimedEncoder()).self_deduplicate(TAU)
    )
    print(json.dumps({"seconds": seconds, "embedding": sum(embedding), "kept": len(result.selected)}))


def against_semhash(texts: list[str], model: str) -> None:
    write_texts(INPUT, texts)
    # This downloads the model, which is not what is timed.
    sieve("-c", f"SELECT embed('a', '{model}')")

    def ours(*options: str) -> Run:
        run = sieve("dedup", INPUT, "--text", "text", "--model", model, "-o", CLEAN, "--force", "--json", *options)
        summary = json.loads(run.stdout)
        return Run(run.seconds, summary["texts"]["seconds"], run.peak_bytes, summary["dropped"])

    def theirs() -> Run:
        command = ["/usr/bin/time", "-f", "%M", sys.executable, __file__, "--only-semhash", "--model", model]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        own, peak = json.loads(done.stdout.splitlines()[-1]), int(done.stderr.split()[-1]) * 1024
        return Run(own["seconds"], own["embedding"], peak, len(texts) - own["kept"])

    def dropped() -> np.ndarray:
        return np.setdiff1d(np.arange(len(texts)), read_field(CLEAN, "id"))

    default, peer = map(middle, in_turns(ours, theirs))
    by_default = dropped()
    ours("--window", "exact")
    truth = dropped()
    rows = [
        (
            name,
            *(f"{part:.1f}" for part in (run.seconds, run.embedding, run.seconds - run.embedding)),
            run.peak_bytes >> 20,
            f"{run.dropped:,}",
        )
        for name, run in (("`sieve dedup`", default), ("SemHash", peer))
    ]
    header = (f"{len(texts):,} texts", "Seconds", "Embedding", "The rest", "Peak MiB", "Rows dropped")
    print(markdown(header, rows))
    share = len(np.intersect1d(by_default, truth)) / max(len(truth), 1)
    print(f"{peer.seconds / default.seconds:.1f} times SemHash's speed; {share:.2%} of what exact drops\n", flush=True)


def against_onnxruntime(texts: list[str]) -> None:
    from text_models import MINILM, OnnxMiniLM

    write_texts(INPUT, texts)
    peer = OnnxMiniLM()
    theirs, seconds = peer.embed(texts), median_seconds(lambda: peer.embed(texts))
    script = Script()
    script.add(f"SELECT embed('a', '{MINILM}') IS NULL")
    select = f"SELECT embed(text, '{MINILM}') AS embedding FROM '{INPUT}' ORDER BY id"
    runs = [script.collect(select) for _ in range(ROUNDS)]
    found = script.save()
    script.run()
    ours = middle(runs)
    rows = [("`embed`", f"{len(texts) / ours.seconds:,.0f}"), ("onnxruntime", f"{len(texts) / seconds:,.0f}")]
    print(markdown((f"{MINILM}, {len(texts):,} distinct texts", "Texts a second"), rows))
    least = (unit(read_vectors(found)) * unit(theirs)).sum(1).min()
    print(f"{seconds / ours.seconds:.2f} times onnxruntime's speed; the least cosine between them is {least:.6f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", choices=("code", "packages"), default="code", help="Linux's C, or Debian's packages")
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--onnx-rows", type=int, default=1_000, help="0 leaves ONNX out")
    parser.add_argument("--model", default="minishlab/potion-base-8M", help="or 'distilled', to make one from MiniLM")
    parser.add_argument("--only-semhash", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.only_semhash:
        return run_semhash(arguments.model)
    # Imported only now, so that onnxruntime does not count towards SemHash's memory.
    from text_models import static_model

    texts, model = load_texts(arguments.data, arguments.rows), static_model(arguments.model)
    print(f"`{arguments.data}` at tau {TAU}, with {model}, on {THREADS} cores\n")
    against_semhash(texts, model)
    if arguments.onnx_rows:
        distinct = list(dict.fromkeys(texts))
        against_onnxruntime(distinct[:: max(len(distinct) // arguments.onnx_rows, 1)][: arguments.onnx_rows])


if __name__ == "__main__":
    main()
