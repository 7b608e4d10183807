"""Rows that stay in the engine until they are read."""

from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from . import _native, _table
from ._tasks import wait


class RowStream:
    """A lazy Arrow stream, which starts again each time that it is read.

    pyarrow, Polars and DuckDB take it as it is, and read it a batch at a time.
    """

    def __init__(
        self,
        schema: pa.Schema,
        start: Callable[[], _native.Batches],
        session: _native.Session,
        progress: bool | None,
    ) -> None:
        self._schema, self._start, self._session, self._progress = schema, start, session, progress

    @property
    def schema(self) -> pa.Schema:
        """The columns' names and types."""
        return self._schema

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        batches = self._start()
        while (batch := wait(batches.next(), self._session, self._progress)) is not None:
            yield batch if batch.schema == self._schema else batch.cast(self._schema)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_reader().__arrow_c_stream__(requested_schema)

    def to_reader(self) -> pa.RecordBatchReader:
        """A `pyarrow.RecordBatchReader`. Nothing runs until its first batch is read."""
        return pa.RecordBatchReader.from_batches(self._schema, iter(self))

    def to_arrow(self) -> pa.Table:
        """All the rows, as a `pyarrow.Table`."""
        return pa.Table.from_batches(list(self), self._schema)

    def to_pandas(self) -> Any:
        """All the rows, as a `pandas.DataFrame`."""
        return self.to_arrow().to_pandas()

    def to_polars(self) -> Any:
        """All the rows, as a `polars.DataFrame`."""
        import polars

        return polars.from_arrow(self.to_arrow())

    def show(self, rows: int = 20, width: int = 48) -> None:
        """Prints the first `rows` rows as a table, with at most `width` characters in a cell."""
        for name, value, least in ("rows", rows, 0), ("width", width, 1):
            if not isinstance(value, int) or value < least:
                raise ValueError(f"`{name}` must be a whole number from {least} up, not {value!r}")
        print(self._drawn(rows, width))

    def _drawn(self, rows: int = 20, width: int = 48) -> str:
        batches = []
        count = 0
        for batch in self:
            batches.append(batch)
            count += batch.num_rows
            if count > rows:
                break
        if not self._schema.names:
            return "(no columns)"
        table = _table.draw(pa.Table.from_batches(batches, self._schema).slice(0, rows), width)
        return f"{table}\nThese are the first {rows} rows. There are more." if count > rows else table

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self._schema.names) or 'no columns'}>"
