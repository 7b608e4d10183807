"""Between NumPy and Arrow, without copies, and without the import of pandas that `pyarrow.array` brings."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from ._tasks import warn

# Arrow's Rust library counts a fixed-size list's elements in 32 bits.
MAX_BATCH_ELEMENTS = 2**30
# Batches that average less than this cost more to hand over one by one than to copy together.
SMALL_BATCH_BYTES = 16 << 10
BATCHES_PER_COPY = 1024
SURROGATE = re.compile("[\ud800-\udfff]")


def vector_column(name: str, matrix: npt.NDArray[Any]) -> pa.ChunkedArray:
    """A row of `matrix` for each vector. It is copied only if it is not contiguous, aligned and in native byte order."""
    if matrix.ndim == 3 and matrix.shape[1] == 1:
        matrix = matrix[:, 0]
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(f"`{name}` must have a row for each vector, but its shape is {matrix.shape}")
    if matrix.dtype.name == "bfloat16":
        matrix = matrix.astype(np.float32)
    if matrix.dtype.kind not in "fiu" or matrix.dtype.itemsize > 8:
        raise TypeError(f"`{name}` must hold floats or integers, not {matrix.dtype}")
    if np.ma.isMaskedArray(matrix):
        # A masked element is missing, which makes its row unusable.
        matrix = np.ma.filled(matrix.astype(np.result_type(matrix.dtype, np.float32)), np.nan)
    matrix = np.require(matrix, matrix.dtype.newbyteorder("="), ["C", "A", "E"])
    rows, length = matrix.shape
    element, step = pa.from_numpy_dtype(matrix.dtype), max(1, MAX_BATCH_ELEMENTS // length)
    parts = (matrix[start : start + step].reshape(-1) for start in range(0, rows, step))
    values = (pa.Array.from_buffers(element, len(part), [None, pa.py_buffer(part)]) for part in parts)
    lists = [pa.FixedSizeListArray.from_arrays(part, length) for part in values]
    return pa.chunked_array(lists, pa.list_(element, length))


def text_column(name: str, texts: Sequence[Any]) -> pa.Array:
    """None and NaN are missing texts."""
    try:
        return pa.array(texts, pa.large_string(), from_pandas=True)
    except UnicodeEncodeError:
        # Half a surrogate pair has no UTF-8 form. It is left by cutting a text short, or by undecodable bytes.
        warn(f"{name!r} has texts that are not valid Unicode; their faulty characters are read as U+FFFD")
        mended = [SURROGATE.sub("\ufffd", text) if isinstance(text, str) else text for text in texts]
        return text_column(name, mended)
    except pa.ArrowException as error:
        raise TypeError(f"`{name}` must hold only strings: {error}") from None


def are_small(batches: list[pa.RecordBatch]) -> bool:
    try:
        return bool(sum(batch.nbytes for batch in batches) <= SMALL_BATCH_BYTES * len(batches))
    except pa.ArrowTypeError:
        # pyarrow 19 cannot measure a view type, such as the strings of Polars.
        return False


def large_batches(table: pa.Table) -> list[pa.RecordBatch]:
    """The batches of `table`, joined if they are tiny, as the single rows of a shuffled data set are."""
    batches = table.to_batches()
    # Joining ordered categories would hide any disagreement on their order.
    has_order = any("ordered=1" in str(kind) for kind in table.schema.types)
    if len(batches) < 2 or has_order or not are_small(batches[:: 1 + len(batches) // 100]):
        return list(batches)
    joined = []
    for start in range(0, len(batches), BATCHES_PER_COPY):
        part = pa.Table.from_batches(batches[start : start + BATCHES_PER_COPY], table.schema)
        # Dictionaries with narrow keys may not fit in one.
        with suppress(pa.ArrowException):
            part = part.combine_chunks()
        joined += part.to_batches()
    return joined


def exportable(batch: pa.RecordBatch) -> pa.RecordBatch:
    """pyarrow 24 and earlier leave out a buffer when they cast short strings to views, and crash on exporting those."""
    for at, kind in enumerate(batch.schema.types):
        if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
            column = batch.column(at)
            validity, *rest = column.buffers()
            if all(own is not None for own in rest):
                continue
            buffers = [validity, *(pa.py_buffer(b"") if own is None else own for own in rest)]
            mended = pa.Array.from_buffers(kind, len(column), buffers, offset=column.offset)
            batch = batch.set_column(at, batch.schema.field(at), mended)
    return batch


def mask_array(keep: npt.NDArray[np.bool_]) -> pa.Array:
    return pa.Array.from_buffers(pa.bool_(), len(keep), [None, pa.py_buffer(np.packbits(keep, bitorder="little"))])


def is_text(data_type: pa.DataType) -> bool:
    if pa.types.is_dictionary(data_type):
        return is_text(data_type.value_type)
    return data_type in (pa.string(), pa.large_string(), pa.string_view(), pa.null())
