"""Texts to vectors, by the engine's models or by the caller's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from . import _arguments, _inputs, _native
from ._arrays import is_text, text_column, vector_column
from ._tasks import wait

OBJECTS_PER_CALL = 256


class Encoder:
    """The caller's model, as the engine calls it."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def matrix(self, items: list[Any]) -> npt.NDArray[np.float32]:
        vectors = np.ascontiguousarray(_inputs.as_numpy(self.model.encode(items)), np.float32)
        if vectors.ndim != 2 or len(vectors) != len(items) or not vectors.shape[1]:
            raise ValueError(
                f"`model.encode` must give a vector for each of {len(items)} items, not shape {vectors.shape}"
            )
        return vectors

    def __call__(self, texts: list[str]) -> bytes:
        return self.matrix(texts).tobytes()


def embed_objects(items: Sequence[Any], model: Any) -> pa.ChunkedArray:
    """Vectors for things that the engine cannot hold, such as images. None gets one that matches nothing."""
    encoder, matrix = Encoder(model), None
    for start in range(0, len(items), OBJECTS_PER_CALL):
        part = list(items[start : start + OBJECTS_PER_CALL])
        if present := [at for at, item in enumerate(part) if item is not None]:
            vectors = encoder.matrix([part[at] for at in present])
            matrix = np.zeros((len(items), vectors.shape[1]), np.float32) if matrix is None else matrix
            matrix[start + np.array(present)] = vectors
    return vector_column("model", np.zeros((len(items), 1), np.float32) if matrix is None else matrix)


def embed(
    texts: Any, model: Any = None, *, threads: int | None = None, progress: bool | None = None
) -> npt.NDArray[np.float32]:
    """A matrix with a row for each of `texts`, a list or a column of strings. A missing text gets zeros.

    `model` is a Hugging Face name, a folder, or an object with `encode`; by default "minishlab/potion-base-8M".
    """
    model, progress = _arguments.model(model), _arguments.optional_flag("progress", progress)
    column, session = texts_of(texts), _arguments.open_session(None, threads)
    task = _native.embed(session, column, model if model is None or isinstance(model, str) else Encoder(model))
    values, length = wait(task, session, progress)
    return np.frombuffer(values, np.float32).reshape(len(column), length)


def texts_of(texts: Any) -> pa.Array:
    if _inputs.is_a(texts, "polars", "Series"):
        texts = texts.to_arrow()
    if isinstance(texts, pa.Array | pa.ChunkedArray):
        if not is_text(texts.type):
            raise TypeError(f"`texts` must hold strings, not {texts.type}")
        texts = texts.cast(pa.large_string())
    elif isinstance(texts, str | bytes | dict) or not hasattr(texts, "__iter__") or hasattr(texts, "columns"):
        raise _arguments.wrong_type("texts", "a list or a column of strings", texts)
    else:
        texts = text_column("texts", list(texts))
    return texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
