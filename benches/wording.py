"""Documents by their wording, from JSON Lines to the kept lines: against gaoya, rensa and datatrove."""

import argparse
import json
import random
import statistics
import subprocess
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

import pyarrow.parquet as pq

from documents import sources
from harness import KERNELS, SCRATCH, THREADS, Process, markdown, sieve
from wording_peers import TAU, Pairs

CLEAN = SCRATCH / "clean.jsonl"
REFERENCES = 100_000
# datatrove gets one in this many of the file names, in both releases, so that its part has pairs too.
PART = 64


def rows_of(folder: Path) -> Iterator[dict[str, str]]:
    for shard in sorted(folder.iterdir()):
        with shard.open() as lines:
            yield from map(json.loads, lines)


def megabytes(folder: Path) -> float:
    """The size of its texts."""
    return sum(len(row["text"].encode()) for row in rows_of(folder)) / 1e6


def clean(folder: Path, metric: str, *options: object, kernel: str = "auto") -> Process:
    """The median of three runs."""
    command = ("dedup", folder, "--text", "text", "--metric", metric, "-o", CLEAN, "--json", *options)
    runs = []
    for _ in range(3):
        CLEAN.unlink(missing_ok=True)
        runs.append(sieve(*command, kernel=kernel))
    middle = statistics.median(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == middle)


def sieve_pairs(folder: Path, window: str) -> Pairs:
    search = f"vector_search('{folder}', text, {TAU}, metric => 'jaccard', k => NULL, window => '{window}')"
    path = SCRATCH / "pairs.parquet"
    sieve("-c", f"COPY (SELECT query_id, match_id FROM {search} WHERE query_id < match_id) TO '{path}'")
    return set(zip(*pq.read_table(path).to_pydict().values(), strict=True))


def peer(name: str, folder: Path) -> tuple[float, int, Pairs]:
    """Its seconds, the peak memory of its largest process, and its pairs."""
    script = Path(__file__).with_name("wording_peers.py")
    path = SCRATCH / "pairs.json"
    command = ["/usr/bin/time", "-f", "%M", sys.executable, str(script), name, str(folder), str(path)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    pairs = {(a, b) for a, b in json.loads(path.read_text())}
    return float(done.stdout.split()[-1]), int(done.stderr.split()[-1]) * 1024, pairs


def part_of(folder: Path) -> Path:
    part = SCRATCH / "sources-part"
    part.mkdir(exist_ok=True)
    rows = [row for row in rows_of(folder) if zlib.crc32(row["id"].partition("/")[2].encode()) % PART == 0]
    for shard in range(16):
        (part / f"{shard:02}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows[shard::16]))
    return part


def accuracy(found: Pairs, exact: Pairs) -> tuple[str, str]:
    """The precision and the recall."""
    right = len(found & exact)
    return f"{right / len(found):.4f}", f"{right / len(exact):.4f}"


def against_peers(folder: Path) -> None:
    size = megabytes(folder)
    exact = sieve_pairs(folder, "exact")
    ours = accuracy(sieve_pairs(folder, "auto"), exact)
    results = []
    for kernel in KERNELS:
        run = clean(folder, "jaccard", kernel=kernel)
        results.append((f"`sieve dedup`, {kernel}", run.seconds, size / run.seconds, run.peak_bytes, ours))
    for name in ("gaoya", "rensa"):
        seconds, peak, pairs = peer(name, folder)
        results.append((name, seconds, size / seconds, peak, accuracy(pairs, exact)))
    part = part_of(folder)
    seconds, peak, pairs = peer("datatrove", part)
    scores = accuracy(pairs, sieve_pairs(part, "exact"))
    results.append((f"datatrove, on 1/{PART}", seconds, megabytes(part) / seconds, peak, scores))
    rows = [
        (name, f"{seconds:.1f}", f"{rate:.1f}", f"{results[0][2] / rate:.1f}", round(peak / 1e6), *scores)
        for name, seconds, rate, peak, scores in results
    ]
    title = f"{size:,.0f} MB of text, {len(exact):,} pairs at {TAU}"
    print(markdown((title, "Seconds", "MB/s", "Ours over it", "Peak MB", "Precision", "Recall"), rows), flush=True)


def dropped(folder: Path, tau: float, window: str) -> tuple[set[str], float]:
    path = SCRATCH / "dropped.parquet"
    call = f"deduplicate('{folder}', text, {tau}, metric => 'jaccard', window => '{window}')"
    run = sieve("-c", f"COPY (SELECT id FROM {call} WHERE NOT keep) TO '{path}'")
    return set(pq.read_table(path)["id"].to_pylist()), run.seconds


def recall(folder: Path) -> None:
    rows = []
    for tau in (0.5, 0.7, 0.8, 0.9):
        exact, exact_seconds = dropped(folder, tau, "exact")
        found, seconds = dropped(folder, tau, "auto")
        share = f"{len(exact & found) / len(exact):.2%}"
        rows.append((tau, f"{len(exact):,}", share, f"{seconds:.1f}", f"{exact_seconds:.1f}"))
    header = ("tau", "Rows that `'exact'` drops", "Of those, by default", "Seconds", "Seconds of `'exact'`")
    print(markdown(header, rows), flush=True)


def write_references(folder: Path) -> Path:
    """Passages of 40 words. Of every hundred, one is as it stands, nine are near misses and the rest are shuffled."""
    choose = random.Random(0)
    path = SCRATCH / "references.jsonl"
    texts = (words for row in rows_of(folder) if len(words := row["text"].split()) >= 200)
    with path.open("w") as lines:
        for number, words in zip(range(REFERENCES), texts, strict=False):
            start = choose.randrange(len(words) - 40)
            passage = words[start : start + 40]
            if number % 100 >= 10:
                choose.shuffle(passage)
            elif number % 100 >= 1:
                passage[::5] = ["other"] * 8
            lines.write(json.dumps({"id": str(number), "text": " ".join(passage)}) + "\n")
    return path


def containment(folder: Path) -> None:
    references = write_references(folder)
    count = len(references.read_text().splitlines())
    runs = {
        "Jaccard": clean(folder, "jaccard"),
        f"Containment, {count:,} references": clean(folder, "containment", "--against", references),
    }
    rows = [
        (name, f"{run.seconds:.1f}", round(run.peak_bytes / 1e6), f"{json.loads(run.stdout)['dropped']:,}")
        for name, run in runs.items()
    ]
    print(markdown(("", "Seconds", "Peak MB", "Rows dropped"), rows))


def main() -> None:
    parts = {"peers": against_peers, "recall": recall, "containment": containment}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    parser.add_argument(
        "--shards", type=Path, help="a folder of JSON Lines with `id` and `text`, in place of `sources`"
    )
    arguments = parser.parse_args()
    folder = arguments.shards or sources()
    print(f"`{folder.name}` on {THREADS} cores\n")
    for name in arguments.parts:
        parts[name](folder)


if __name__ == "__main__":
    main()
