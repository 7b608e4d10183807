"""Embeds data/sample.txt with all-MiniLM-L6-v2 into data/sample.parquet. Run it with `make sample`."""

from pathlib import Path

from workloads import embed_minilm, write

if __name__ == "__main__":
    data = Path(__file__).parent.parent / "data"
    sentences = (data / "sample.txt").read_text().splitlines()
    write(data / "sample.parquet", sentences, embed_minilm(sentences))
