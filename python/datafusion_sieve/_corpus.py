"""The history of a corpus that `dedup` appends to, and the undoing of its runs."""

import json
from typing import Any

import pyarrow as pa

from . import _arguments, _inputs
from ._tasks import wait


def history(corpus: Any) -> pa.Table:
    """A row for each append to `corpus` and each undo. `corpus` is the path of a Lance table, or a pylance dataset."""
    path, session = corpus_path(corpus), _arguments.open_session(None, None)
    return pa.Table.from_batches([wait(session.history(path))])


def undo(corpus: Any, run: int | None = None) -> dict[str, Any]:
    """Puts `corpus` back as it was before `run`, by default its last append that is not undone.

    The result is what `sieve undo --json` prints: its `repeat` lists the later runs that went too, and its `run` is the
    undo's own number, by which it can be undone.
    """
    path, run, session = corpus_path(corpus), _arguments.count("run", run), _arguments.open_session(None, None)
    summary: dict[str, Any] = json.loads(wait(session.undo(path, run)))
    return summary


def corpus_path(corpus: Any) -> str:
    if not _inputs.is_a(corpus, "lance", "LanceDataset"):
        return _arguments.path("corpus", corpus)
    # Its handle is behind as soon as a day has been appended.
    given = _inputs.from_lance(corpus.checkout_version(corpus.latest_version), _inputs.Naming("corpus"))
    if not given.paths:
        raise ValueError("`corpus` is a dataset that cannot be opened by its path alone; give the path")
    return given.paths[0]
