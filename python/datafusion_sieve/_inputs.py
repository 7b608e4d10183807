"""Each kind of `data` as Arrow rows or as paths, and the way back to the same kind.

A library's types are looked for only if it is imported already, so that none is needed.
"""

import os
import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from . import _arguments, _native
from ._arrays import exportable, is_text, large_batches, mask_array, text_column, vector_column
from ._pictures import are_pictures, picture_column

Mask = npt.NDArray[np.bool_]


@dataclass(frozen=True)
class Naming:
    """What to call an input, and its one column if it has no names of its own."""

    argument: str
    vectors: str = "embedding"
    text: str = "text"
    # This is set if pictures are compared.
    image: str | None = None


@dataclass
class Input:
    argument: str
    paths: list[str] = field(default_factory=list)
    table: pa.Table = None
    # Gives the rows under a mask, as the caller's kind of object. None for files.
    select: Callable[[Mask], Any] | None = None
    # The one column, if the input is nothing but texts.
    text: str | None = None
    # Whether those texts are embedded even if they read as vectors, as they are in a list.
    always_text: bool = False
    # The columns that Arrow cannot hold, each with the reason.
    left_out: dict[str, str] = field(default_factory=dict)
    # Gives a column as Python objects, such as images.
    objects: Callable[[str], Sequence[Any]] | None = None

    def source(self) -> _native.Rows:
        if self.table is None:
            return _native.Rows.files(self.paths)
        batches = [exportable(batch) for batch in large_batches(self.table)]
        return _native.Rows.batches(self.argument, self.table.schema, batches)

    def require(self, columns: Sequence[str], action: str = "be used") -> None:
        for column in columns:
            if column in self.left_out:
                raise ValueError(f"the column {column!r} of `{self.argument}` cannot {action}: {self.left_out[column]}")


def is_a(data: object, module: str, *names: str) -> bool:
    library = sys.modules.get(module)
    return isinstance(data, tuple(getattr(library, name) for name in names if hasattr(library, name)))


def read(data: Any, naming: Naming) -> Input:
    given = read_by_kind(data, naming)
    for column in () if given.table is None else given.table.schema:
        # On its way to the engine, such a name would be cut short without a word.
        if "\0" in column.name + str(column.type):
            given.left_out[column.name] = "it has a NUL character in a name"
            given.table = given.table.drop_columns(column.name)
    return given


def read_by_kind(data: Any, naming: Naming) -> Input:
    name = naming.argument
    if isinstance(data, str | os.PathLike):
        return Input(name, paths=[_arguments.path(name, data)])
    if isinstance(data, list | tuple):
        return from_list(data, naming)
    if isinstance(data, np.ndarray):
        given = from_list(data.tolist(), naming) if data.dtype.kind in "OUT" else from_matrix(data, naming)
        given.select = data.__getitem__
        return given
    if is_a(data, "torch", "Tensor"):
        return from_tensor(data, naming)
    if is_a(data, "pandas", "DataFrame", "Series"):
        return from_pandas(data, naming)
    if is_a(data, "polars", "DataFrame", "LazyFrame", "Series"):
        return from_polars(data, naming)
    if is_a(data, "datasets", "Dataset"):
        return from_dataset(data, naming)
    if is_a(data, "datasets", "IterableDataset"):
        return from_iterable_dataset(data, naming)
    if is_a(data, "datasets", "Column"):
        return read_by_kind(data[:], naming)
    if is_a(data, "datasets", "IterableColumn"):
        return from_list(list(data), naming)
    if is_a(data, "datasets", "DatasetDict", "IterableDatasetDict"):
        raise TypeError(f"`{name}` has the splits {', '.join(data)}; pass one of them, as in {name}['train']")
    if is_a(data, "lance", "LanceDataset"):
        return from_lance(data, naming)
    return from_arrow(data, naming)


def read_references(against: Any, naming: Naming) -> list[Input]:
    """`against` is one table, or a list of them."""
    if against is None:
        return []
    if not (isinstance(against, list | tuple) and against and is_table(against[0])):
        return [read(against, naming)]
    return [read(table, replace(naming, argument=f"against[{at}]")) for at, table in enumerate(against)]


def is_table(item: Any) -> bool:
    """Whether `item` is a whole table, as opposed to one row."""
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], str | Mapping | list | tuple | np.ndarray)
    if hasattr(item, "ndim"):
        return bool(item.ndim > 1 and len(item) != 1 or hasattr(item, "columns"))
    tables = (
        is_a(item, "datasets", "Dataset", "IterableDataset", "Column", "IterableColumn")
        or is_a(item, "lance", "LanceDataset")
        or is_a(item, "polars", "LazyFrame")
    )
    return tables or isinstance(item, os.PathLike) or hasattr(item, "__arrow_c_stream__")


def from_matrix(matrix: npt.NDArray[Any], naming: Naming) -> Input:
    return Input(naming.argument, table=pa.table({naming.vectors: vector_column(naming.argument, matrix)}))


def as_numpy(values: Any) -> npt.NDArray[Any]:
    if is_a(values, "torch", "Tensor"):
        values = values.detach().cpu()
        # NumPy lacks bfloat16 and the 8-bit floats.
        values = values.float() if values.is_floating_point() and values.element_size() < 4 else values
    return np.asarray(values)


def from_tensor(tensor: Any, naming: Naming) -> Input:
    given = from_matrix(as_numpy(tensor), naming)
    given.select = lambda keep: tensor[sys.modules["torch"].from_numpy(np.flatnonzero(keep)).to(tensor.device)]
    return given


def from_list(rows: Sequence[Any], naming: Naming) -> Input:
    name = naming.argument
    first = next((row for row in rows if row is not None and not isinstance(row, float)), None)
    if naming.image and are_pictures(rows, first):
        given = Input(name, table=pa.table({naming.image: picture_column(name, rows)}))
    elif isinstance(first, os.PathLike) or (naming.image and isinstance(first, str)):
        return Input(name, paths=[_arguments.path(name, row) for row in rows])
    elif isinstance(first, Mapping):
        if not all(isinstance(row, Mapping) for row in rows):
            raise TypeError(f"`{name}` starts with a dict, so each of its rows must be one")
        keys = dict.fromkeys(key for row in rows for key in row)
        given = from_columns(name, {str(key): [row.get(key) for row in rows] for key in keys})
    elif first is None and any(isinstance(row, float) and row == row for row in rows):
        raise ValueError(f"`{name}` must have a row for each vector, but it is one list of numbers")
    else:
        given = from_columns(name, {naming.text if first is None or isinstance(first, str) else naming.vectors: rows})
        given.text = naming.text if first is None or isinstance(first, str) else None
        given.always_text = isinstance(first, str)
    given.select = lambda keep: (tuple if isinstance(rows, tuple) else list)(compress(rows, keep))
    return given


def from_columns(name: str, columns: Mapping[str, Sequence[Any]]) -> Input:
    """A column that Arrow cannot hold is left out, so that it stops only a job that uses it."""
    given, arrays = Input(name, objects=columns.__getitem__), {}
    for key, values in columns.items():
        try:
            arrays[key] = object_column(key, values)
        except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
            given.left_out[key] = str(error)
    given.table = pa.table(arrays)
    return given


def object_column(name: str, values: Sequence[Any]) -> pa.Array:
    first = next((value for value in values if value is not None and not isinstance(value, float)), None)
    if isinstance(first, str) or not len(values):
        return text_column(name, values)
    if getattr(first, "ndim", 0):
        # Arrow takes neither tensors, nor arrays with a batch axis.
        values = [np.squeeze(as_numpy(v), tuple(range(v.ndim - 1))) if hasattr(v, "ndim") else v for v in values]
    # pandas writes any missing value as NaN, even a missing vector. Inside a vector, NaN is a number.
    if hasattr(first, "__len__") and not isinstance(first, Mapping):
        return pa.array([None if isinstance(v, float) else v for v in values])
    if first is None and any(value is not None for value in values):
        return pa.array(values, pa.float64(), from_pandas=True)
    return pa.array([None if isinstance(v, np.floating) and np.isnan(v) else v for v in values], from_pandas=True)


def from_pandas(data: Any, naming: Naming) -> Input:
    name, frame = naming.argument, data
    if is_a(data, "pandas", "Series"):
        given = from_list(data.astype(object).where(data.notna(), None).tolist(), naming)
        # A column that was read from CSV may hold vectors as text.
        given.always_text = False
    elif not frame.columns.is_unique:
        raise ValueError(f"`{name}` has several columns named {frame.columns[frame.columns.duplicated()][0]!r}")
    else:
        try:
            given = Input(name, table=pa.Table.from_pandas(frame, preserve_index=stores_index(frame)))
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            given = from_untidy_pandas(name, frame)
        given.objects = lambda column: frame[column].tolist()
    given.select = lambda keep: data.iloc[np.flatnonzero(keep)]
    return given


def stores_index(frame: Any) -> bool:
    """Any index but the plain row numbers is data, which a written file must keep."""
    index = frame.index
    return not (is_a(index, "pandas", "RangeIndex") and (index.start, index.step, index.name) == (0, 1, None))


def from_untidy_pandas(name: str, frame: Any) -> Input:
    """The columns that pyarrow refuses get a second try, one value at a time."""
    refused = []
    for column in frame.columns:
        try:
            pa.array(frame[column], from_pandas=True)
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            refused.append(column)
    given = from_columns(name, {str(column): frame[column].tolist() for column in refused})
    try:
        table = pa.Table.from_pandas(frame.drop(columns=refused), preserve_index=stores_index(frame))
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        table = pa.Table.from_pandas(frame.drop(columns=refused), preserve_index=False)
        given.left_out["the index"] = str(error)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    columns |= zip(given.table.column_names, given.table.columns, strict=True)
    order = dict.fromkeys(key for key in [*map(str, frame.columns), *columns] if key in columns)
    given.table = pa.table({key: columns[key] for key in order}, metadata=table.schema.metadata)
    return given


def from_polars(data: Any, naming: Naming) -> Input:
    polars = sys.modules["polars"]
    if isinstance(data, polars.Series):
        given = from_arrow(data.to_arrow(), naming)
        given.select = lambda keep: data.filter(polars.Series(keep))
        return given
    lazy = isinstance(data, polars.LazyFrame)
    # A lazy frame is run once, since a second run could give its rows in another order.
    frame = data.collect() if lazy else data
    given = Input(naming.argument, objects=lambda column: frame[column].to_list())
    for column, kind in frame.schema.items():
        # Polars hands over its objects as their addresses, and Arrow has no 128-bit integers.
        if kind == polars.Object or "Int128" in str(kind):
            given.left_out[column] = f"Arrow has no type for {kind}"
    given.table = frame.drop(list(given.left_out)).to_arrow()
    given.select = lambda keep: frame.filter(polars.Series(keep)).lazy() if lazy else frame.filter(polars.Series(keep))
    return given


def from_dataset(data: Any, naming: Naming) -> Input:
    # Its `data` would ignore a filter, a shuffle or a selection.
    table = data.with_format("arrow")[:]
    return Input(naming.argument, [], table, lambda keep: data.select(np.flatnonzero(keep)), objects=data.__getitem__)


def from_iterable_dataset(data: Any, naming: Naming) -> Input:
    """It is read into memory, since a second reading could give other rows."""
    datasets = sys.modules["datasets"]
    try:
        parts = list(data.with_format("arrow").iter(batch_size=1024))
    except pa.ArrowInvalid:
        # Without features it infers each row's types apart, and cannot join a None to a string in one batch.
        parts = list(data.with_format("arrow").iter(batch_size=1))
    if parts:
        table = pa.concat_tables(parts, promote_options="permissive")
    else:
        table = (data.features or datasets.Features()).arrow_schema.empty_table()
    # Without a fingerprint of its own, the data set would hash all its rows.
    rows = datasets.Dataset(table, datasets.DatasetInfo(features=data.features), fingerprint=uuid.uuid4().hex)

    def select(keep: Mask) -> Any:
        if keep.any():
            return rows.select(np.flatnonzero(keep)).to_iterable_dataset()
        # `to_iterable_dataset` refuses a data set with no rows.
        return datasets.IterableDataset.from_generator(tuple, features=rows.features)

    given = from_dataset(rows, naming)
    given.select = select
    return given


def from_lance(dataset: Any, naming: Naming) -> Input:
    """By its path if that names the same rows, so that it streams and its index is used."""
    settings = ("_storage_options", "_default_scan_options", "_namespace_client")
    uri = dataset.uri.removeprefix("file://").rstrip("/")
    by_path = os.path.isdir(uri) or (uri.endswith(".lance") and not uri.startswith("memory:"))
    if by_path and not any(getattr(dataset, setting, None) for setting in settings):
        # A handle does not say which branch it is on, and its `uri` stays that of the branch it was opened on.
        branches = [f"/tree/{branch}" for branch in dataset.branches.list()]
        root = next((uri.removesuffix(branch) for branch in branches if uri.endswith(branch)), uri)
        for path in [root, *(root + branch for branch in branches)]:
            if committed(sys.modules["lance"].dataset(path)) == committed(dataset):
                return Input(naming.argument, paths=[path])
    return Input(naming.argument, table=dataset.scanner(blob_handling="all_binary").to_table())


def committed(dataset: Any) -> tuple[int, int]:
    """Returns a Lance version's number and its time in nanoseconds, which together tell it from any other."""
    version = dataset._ds.current_version()
    return version["version"], version["timestamp"]


def from_arrow(data: Any, naming: Naming) -> Input:
    name = naming.argument
    if is_a(data, "pyarrow.dataset", "Dataset", "Scanner"):
        data = data.to_table()
    if isinstance(data, pa.Array | pa.ChunkedArray):
        text = naming.text if is_text(data.type) and not naming.image else None
        table = pa.table({naming.image or text or naming.vectors: data})
        return Input(name, [], table, lambda keep: select(data, keep), text)
    if isinstance(data, pa.Table | pa.RecordBatch):
        table = data if isinstance(data, pa.Table) else pa.Table.from_batches([data])
        return Input(name, [], table, lambda keep: select(data, keep))
    if not hasattr(data, "__arrow_c_stream__"):
        raise _arguments.wrong_type(name, "a matrix, a list, a data frame, a data set, an Arrow stream or a path", data)
    # A stream can be read only once. Batch by batch, so that Ctrl-C is heard.
    reader = data if isinstance(data, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(data)
    table = pa.Table.from_batches([batch for batch in reader], reader.schema)
    if isinstance(data, pa.RecordBatchReader):
        return Input(name, [], table, lambda keep: select(table, keep).to_reader())
    return Input(name, [], table, lambda keep: select(table, keep))


def select(rows: Any, keep: Mask) -> Any:
    try:
        return rows.filter(mask_array(keep))
    except pa.ArrowNotImplementedError:
        # pyarrow cannot filter every type, such as string views, but it can slice them all.
        edges = np.flatnonzero(np.diff(keep, prepend=False, append=False)).reshape(-1, 2)
        runs = [rows[:0], *(rows[start:end] for start, end in edges.tolist())]
        if isinstance(rows, pa.ChunkedArray):
            return pa.chunked_array([chunk for run in runs for chunk in run.chunks], rows.type)
        if isinstance(rows, pa.Table):
            return pa.concat_tables(runs).combine_chunks()
        return pa.concat_arrays(runs) if isinstance(rows, pa.Array) else pa.concat_batches(runs)
