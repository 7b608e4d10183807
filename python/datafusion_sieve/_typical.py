"""`outliers` and `representatives`: rows by how like their nearest neighbours they are."""

from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import pyarrow as pa

from . import _arguments, _inputs
from ._request import checked_options, naming, request
from ._tasks import wait

Number = TypeVar("Number", int, float)


def outliers(
    data: Any,
    share: float = 0.1,
    *,
    k: int = 10,
    text: str | Sequence[str] | None = None,
    image: bool | str | None = None,
    model: Any = None,
    column: str | None = None,
    within: str | None = None,
    window: Literal["exact", "full"] = "exact",
    nprobe: int | None = None,
    encoding: str | None = None,
    memory_limit: str | int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> pa.Table:
    """The `share` of the rows, rounded up, that are least like their `k` nearest others.

    Returns `position` and `score`, the mean cosine similarity to those `k`, lowest first. A row with no usable
    vector, or no other to compare with, is left out. `data` and the keywords are as for `dedup`. The search compares
    every pair, or with `window="full"` only those in each row's `nprobe` nearest partitions.
    """
    options = checked_options(locals())
    k, share = required("k", _arguments.count("k", k)), required("share", _arguments.number("share", share))
    progress, session = _arguments.optional_flag("progress", progress), _arguments.open_session(memory_limit, threads)
    job = request(_inputs.read(data, naming("data", options)), [], options).job()
    return pa.Table.from_batches([wait(job.outliers(session, k, share), session, progress)])


def representatives(
    data: Any,
    n: int = 10,
    *,
    k: int = 10,
    text: str | Sequence[str] | None = None,
    image: bool | str | None = None,
    model: Any = None,
    column: str | None = None,
    within: str | None = None,
    window: Literal["exact", "full"] = "exact",
    nprobe: int | None = None,
    encoding: str | None = None,
    memory_limit: str | int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> pa.Table:
    """Up to `n` rows that are like their `k` nearest others, and unlike each other.

    Returns `position` and `score` as `outliers` does, in the order chosen. The first has the highest score. Each next
    has the most score left once its similarity to the nearest of those before it is subtracted.
    """
    options = checked_options(locals())
    k, n = required("k", _arguments.count("k", k)), required("n", _arguments.count("n", n))
    progress, session = _arguments.optional_flag("progress", progress), _arguments.open_session(memory_limit, threads)
    job = request(_inputs.read(data, naming("data", options)), [], options).job()
    return pa.Table.from_batches([wait(job.representatives(session, k, n), session, progress)])


def required(name: str, value: Number | None) -> Number:
    if value is None:
        raise _arguments.wrong_type(name, "a number", value)
    return value
