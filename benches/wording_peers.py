"""Runs one peer on shards of JSON Lines, with word 5-grams and 14 bands of 8 values, on all cores.

    python wording_peers.py NAME FOLDER PAIRS

It prints the seconds from the first read to the last pair, and then saves the pairs of ids. Imports are not timed.
"""

import json
import multiprocessing
import re
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import combinations
from pathlib import Path
from typing import Any

from harness import THREADS, timed

NGRAM = 5
BANDS = 14
BAND_SIZE = 8
TAU = 0.8

Pairs = set[tuple[str, str]]
Finder = Callable[[list[Path]], Pairs]


def read_shard(path: Path) -> tuple[list[str], list[str]]:
    """Its ids and its texts."""
    with path.open() as lines:
        rows = [json.loads(line) for line in lines]
    return [row["id"] for row in rows], [row["text"] for row in rows]


def pairs_of(ids: list[str], matches: Iterable[Iterable[int]]) -> Pairs:
    return {(ids[row], ids[other]) for row, others in enumerate(matches) for other in others if ids[row] < ids[other]}


def gaoya() -> Finder:
    """It tokenises by itself, and compares the signatures of its candidates."""
    from gaoya.minhash import MinHashStringIndex

    def find(shards: list[Path]) -> Pairs:
        index = MinHashStringIndex(32, TAU, BANDS, BAND_SIZE, lowercase=True, ngram_range=(NGRAM, NGRAM))
        tables = [read_shard(shard) for shard in shards]
        ids = [name for table in tables for name in table[0]]
        texts = [text for table in tables for text in table[1]]
        index.par_bulk_insert_docs(list(range(len(texts))), texts)
        return pairs_of(ids, index.par_bulk_query(texts))

    return find


def rensa_signatures(shard: Path) -> tuple[list[str], list[Any]]:
    from rensa import RMinHash

    ids, texts = read_shard(shard)
    signatures = []
    for text in texts:
        words = re.findall(r"[^\W_]+", text.lower())
        shingles = list(map(" ".join, zip(*(words[at:] for at in range(NGRAM)), strict=False)))
        signatures.append(RMinHash(BANDS * BAND_SIZE, 0))
        signatures[-1].update(shingles or [" ".join(words)])
    return ids, signatures


def rensa() -> Finder:
    """Its plain path, since its `rho` path hashes only 15 shingles of a long text. The caller must tokenise."""
    from rensa import RMinHashLSH

    def find(shards: list[Path]) -> Pairs:
        with multiprocessing.Pool(THREADS) as pool:
            tables = pool.map(rensa_signatures, shards, chunksize=1)
        signatures = [signature for table in tables for signature in table[1]]
        index = RMinHashLSH(TAU, BANDS * BAND_SIZE, BANDS)
        index.insert_many(signatures)
        return pairs_of([name for table in tables for name in table[0]], index.query_all(signatures))

    return find


# A pool's processes inherit the stage from here, with its tokenizer loaded.
DATATROVE_STAGE: list[Any] = []


def datatrove_bands(shard: Path) -> list[tuple[str, list[list[int]]]]:
    stage = DATATROVE_STAGE[0]
    shingled = ((name, stage.get_shingles(text)) for name, text in zip(*read_shard(shard), strict=True))
    return [(name, stage.get_signature(shingles)) for name, shingles in shingled if shingles.size]


def datatrove() -> Finder:
    """Its first stage, without writing. Rows that share a band are a pair, as its later stages take them to be."""
    from datatrove.pipeline.dedup.minhash import MinhashDedupSignature

    DATATROVE_STAGE.append(MinhashDedupSignature(tempfile.gettempdir()))
    DATATROVE_STAGE[0].get_shingles("This loads the tokenizer.")

    def find(shards: list[Path]) -> Pairs:
        buckets = defaultdict(list)
        with multiprocessing.get_context("fork").Pool(THREADS) as pool:
            for rows in pool.imap(datatrove_bands, shards):
                for name, bands in rows:
                    for number, band in enumerate(bands):
                        buckets[number, tuple(band)].append(name)
        return {pair for bucket in buckets.values() for pair in combinations(sorted(bucket), 2)}

    return find


def main() -> None:
    name, folder, output = sys.argv[1:]
    find = {"gaoya": gaoya, "rensa": rensa, "datatrove": datatrove}[name]()
    pairs, seconds = timed(lambda: find(sorted(Path(folder).iterdir())))
    print(seconds)
    Path(output).write_text(json.dumps(list(pairs)))


if __name__ == "__main__":
    main()
