"""Pictures: what the built-in descriptor finds and how fast, against imagehash's pHash."""

import argparse
import json
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import imagehash
import numpy as np
import pyarrow.parquet as pq
from PIL import Image

import picture_sets
from harness import SCRATCH, THREADS, in_turns, markdown, middle, sieve, timed

DEFAULT_THRESHOLD = 0.94
THRESHOLDS = (0.98, 0.96, DEFAULT_THRESHOLD, 0.92, 0.9)
# The most bits of 64 in which two hashes may differ.
DISTANCES = (0, 2, 4, 8, 12)


def phash(file: Path) -> np.ndarray:
    return imagehash.phash(Image.open(file)).hash.ravel()


def phashes(files: list[Path]) -> np.ndarray:
    with ProcessPoolExecutor(THREADS) as pool:
        return np.array(list(pool.map(phash, files, chunksize=16)))


def best_first(folder: Path) -> list[Path]:
    """The files in the order in which `sieve dedup` prefers them, so that pHash gets the same help."""

    def size(file: Path) -> tuple[int, int]:
        with Image.open(file) as picture:
            return picture.width * picture.height, file.stat().st_size

    return sorted(sorted(folder.iterdir()), key=size, reverse=True)


def dropped_by_sieve(folder: Path, tau: float) -> dict[str, str]:
    """For each dropped file's name, that of the file which stands for it."""
    path = SCRATCH / "dropped.parquet"
    sieve("dedup", folder, "--image", "--tau", tau, "--duplicates", path, "--force")
    table = pq.read_table(path, columns=["path", "duplicate_of"]).to_pydict()
    return {Path(own).name: Path(kept).name for own, kept in zip(*table.values(), strict=True)}


def dropped_by_hashes(files: list[Path], hashes: np.ndarray, distance: int) -> dict[str, str]:
    """The same, by the same greedy rule."""
    dropped = {}
    is_kept = np.zeros(len(files), bool)
    numbers = np.packbits(hashes, axis=1).view(np.uint64).ravel()
    for at, file in enumerate(files):
        distances = np.where(is_kept, np.bitwise_count(numbers ^ numbers[at]), 255)
        if distances.min() <= distance:
            dropped[file.name] = files[distances.argmin()].name
        else:
            is_kept[at] = True
    return dropped


def source(name: str) -> str:
    return name.rsplit("_", 1)[0]


def scores(files: list[Path], dropped: dict[str, str]) -> list[str]:
    sources = {source(file.name) for file in files}
    kept = Counter(source(file.name) for file in files if file.name not in dropped)
    recall = 1 - (kept.total() - len(kept)) / (len(files) - len(sources))
    precision = sum(source(own) == source(other) for own, other in dropped.items()) / max(len(dropped), 1)
    return [f"{share:.1%}" for share in (recall, precision, 1 - len(kept) / len(sources))]


def quality(edited: Path, lookalikes: Path) -> None:
    files, others = best_first(edited), best_first(lookalikes)
    hashes, other_hashes = phashes(files), phashes(others)
    rows = []
    dropped = {tau: dropped_by_sieve(edited, tau) for tau in THRESHOLDS}
    for tau in THRESHOLDS:
        found = scores(files, dropped[tau])
        rows.append([f"The descriptor at {tau}", *found, len(dropped_by_sieve(lookalikes, tau))])
    for distance in DISTANCES:
        found = scores(files, dropped_by_hashes(files, hashes, distance))
        rows.append([f"pHash within {distance} bits", *found, len(dropped_by_hashes(others, other_hashes, distance))])
    header = ("", "Copies that go", "Precision", "Originals that lose every file", f"Of {len(others)} look-alikes")
    print(markdown(header, rows))
    print_details(files, dropped[DEFAULT_THRESHOLD])


def print_details(files: list[Path], dropped: dict[str, str]) -> None:
    """Prints how often each edit is found, and the originals that lose every file, so that they can be looked at."""
    kept = [file for file in files if file.name not in dropped]
    copies = Counter(file.stem.rsplit("_", 1)[1] for file in files)
    left = Counter(file.stem.rsplit("_", 1)[1] for file in kept)
    shares = [f"{1 - left[edit] / count:.1%}" for edit, count in copies.items()]
    print(markdown((f"At {DEFAULT_THRESHOLD}", *copies), [["Files that go", *shares]]))
    survivors = {source(file.name) for file in kept}
    lost = {source(own): other for own, other in sorted(dropped.items()) if source(own) not in survivors}
    print(markdown(("Loses every file", "To"), lost.items()))


def speed(folder: Path) -> list[object]:
    """The whole job, against the hashing alone."""
    files = sorted(folder.iterdir())
    works: list[Callable[[], Any]] = [
        lambda: sieve("dedup", folder, "--image", "--json"),
        lambda: timed(lambda: phashes(files))[1],
    ]
    ours, hashing = map(middle, in_turns(*works))
    assert json.loads(ours.stdout)["rows"] == len(files)
    megapixels = np.mean([np.prod(Image.open(file).size) for file in files]) / 1e6
    times = [
        f"{ours.seconds:.1f}",
        f"{len(files) / ours.seconds:,.0f}",
        f"{hashing:.1f}",
        f"{ours.seconds / hashing:.2f}",
    ]
    return [f"`{folder.name}`", len(files), f"{megapixels:.1f}", *times, ours.peak_bytes >> 20]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("edited", "lookalikes", "photographs"):
        parser.add_argument(f"--{name}", type=Path, help="a folder of pictures, in place of that workload")
    arguments = parser.parse_args()
    edited = arguments.edited or picture_sets.edited()
    quality(edited, arguments.lookalikes or picture_sets.lookalikes())
    header = (
        f"On {THREADS} cores",
        "Files",
        "Megapixels",
        "Seconds",
        "Files a second",
        "imagehash",
        "Ratio",
        "Peak MB",
    )
    print(markdown(header, map(speed, [edited, arguments.photographs or picture_sets.photographs()])))


if __name__ == "__main__":
    main()
