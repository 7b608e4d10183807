"""What `dedup` returns."""

import json
import os
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from . import _arguments, _native
from ._inputs import Input, Mask
from ._request import OBJECT_VECTORS
from ._stream import RowStream
from ._summary import summary_html
from ._tasks import wait

T = TypeVar("T")


class DedupResult:
    """Which rows to keep, and why the others go. It holds the search's index and matches until it is dropped."""

    def __init__(self, outcome: _native.Outcome, data: Input, session: _native.Session, progress: bool | None) -> None:
        self._outcome, self._data, self._session, self._progress = outcome, data, session, progress

    @cached_property
    def kept(self) -> Any:
        """The kept rows in their order, as the same kind of object as `data`. For files, a `RowStream`."""
        if self._data.select is None:
            return RowStream(self._outcome.schema(), self._outcome.kept, self._session, False)
        return self._data.select(self._mask())

    @cached_property
    def keep(self) -> Mask:
        """For each input row, whether it is kept."""
        return self._mask()

    @cached_property
    def duplicates(self) -> pa.Table:
        """A row for each dropped one: `position`, `duplicate_of`, `duplicate_similarity`, `group_size` and more."""
        return pa.Table.from_batches([self._wait(self._outcome.duplicates())])

    @property
    def summary(self) -> dict[str, Any]:
        """The counts that `sieve dedup --json` prints."""
        summary: dict[str, Any] = json.loads(self._outcome.summary())
        return summary

    def at(self, tau: float) -> "DedupResult":
        """The result at a threshold no lower than the search's, from the matches already found."""
        threshold = _arguments.number("tau", tau)
        if threshold is None:
            raise _arguments.wrong_type("tau", "a number", tau)
        return DedupResult(self._wait(self._outcome.at(threshold)), self._data, self._session, self._progress)

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        mark: bool = False,
        duplicates: str | os.PathLike[str] | None = None,
        locate: bool = False,
        force: bool = False,
        escape_formulas: bool = False,
    ) -> None:
        """Writes the kept rows in the format that `path` ends in, or after a final slash as the input's own shards.

        With `mark` it writes every row, with its verdict. `duplicates` is a file for the dropped rows, to which
        `locate` adds the file and row of each. Only with `force` is anything replaced.
        """
        self._data.require(list(self._data.left_out), "be written")
        if self._data.table is not None and OBJECT_VECTORS in self._data.table.column_names:
            raise ValueError("`model` embedded objects that are not text; save `kept` with its own library")
        force, escape = _arguments.flag("force", force), _arguments.flag("escape_formulas", escape_formulas)
        mark, locate = _arguments.flag("mark", mark), _arguments.flag("locate", locate)
        dropped = None if duplicates is None else _arguments.path("duplicates", duplicates)
        self._wait(self._outcome.write(_arguments.path("path", path), dropped, mark, locate, force, escape))

    def report(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Writes a page of HTML with what each higher threshold would drop, and sample pairs."""
        self._wait(self._outcome.report(_arguments.path("path", path), _arguments.flag("force", force)))

    def __repr__(self) -> str:
        summary = self.summary
        counts = ", ".join(f"{summary[key]:,} {key}" for key in ("kept", "dropped", "unusable") if summary[key])
        return f"<DedupResult of {summary['rows']:,} rows at tau {summary['tau']:g}: {counts or 'none'}>"

    def _repr_html_(self) -> str:
        return summary_html(self.summary, self._wait(self._outcome.examples(5)))

    def _mask(self) -> Mask:
        return np.frombuffer(self._outcome.keep(), np.bool_)

    def _wait(self, task: "_native.Task[T]") -> T:
        return wait(task, self._session, self._progress)
