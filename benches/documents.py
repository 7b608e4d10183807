"""Builds `sources`: the files of two Linux releases, which hold natural near-duplicates, as 32 shards of JSON Lines.

Run by itself, it prints the folder.
"""

import json
import random
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness import HOME

PACKAGES = ("linux-source-6.1", "linux-source-6.12")
MOST_FILE_BYTES = 100_000
SHARDS = 32


def lines_of(package: str) -> Iterator[str]:
    """A line of JSON for each text file of a Debian source package."""
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["apt-get", "-qq", "download", package], cwd=scratch, check=True)
        subprocess.run(["dpkg-deb", "-x", next(Path(scratch).glob("*.deb")), scratch], check=True)
        with tarfile.open(Path(scratch) / f"usr/src/{package}.tar.xz", "r|xz") as tar:
            for member in tar:
                if member.isfile() and 0 < member.size <= MOST_FILE_BYTES and (file := tar.extractfile(member)):
                    data = file.read()
                    if b"\0" not in data:
                        row = {"id": member.name, "text": data.decode("utf-8", "replace")}
                        yield json.dumps(row, ensure_ascii=False) + "\n"


def sources() -> Path:
    """The folder of shards, made on first use."""
    folder = HOME / "workloads/sources"
    if not folder.exists():
        lines = [line for package in PACKAGES for line in lines_of(package)]
        random.Random(0).shuffle(lines)
        partial = folder.with_suffix(".partial")
        partial.mkdir(parents=True, exist_ok=True)
        for shard in range(SHARDS):
            (partial / f"part-{shard:03}.jsonl").write_text("".join(lines[shard::SHARDS]))
        partial.rename(folder)
    return folder


if __name__ == "__main__":
    print(sources())
