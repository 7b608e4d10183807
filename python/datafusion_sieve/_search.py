"""`search` and `pairs`: matches by position."""

from collections.abc import Sequence
from types import EllipsisType
from typing import Any, Literal

import pyarrow as pa

from . import _arguments, _inputs
from ._request import WORDING_METRICS, checked_options, naming, request
from ._tasks import wait


def search(
    corpus: Any,
    queries: Any,
    tau: float | EllipsisType | None = ...,
    k: int | None = 10,
    *,
    metric: Literal["cosine", "l2", "dot", "jaccard", "containment", "identical"] = "cosine",
    ngram: int | None = None,
    text: str | Sequence[str] | None = None,
    against_text: str | Sequence[str] | None = None,
    image: bool | str | None = None,
    role: str | Sequence[str] | None = None,
    model: Any = None,
    column: str | None = None,
    within: str | None = None,
    window: int | Literal["auto", "full", "exact"] | EllipsisType | None = ...,
    nprobe: int | None = None,
    loss: float | None = None,
    encoding: str | None = None,
    memory_limit: str | int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> pa.Table:
    """For each query, its `k` most similar rows of `corpus` that reach `tau`, or with `k=None` all of those.

    Returns `query` and `match`, which are positions, `similarity` and `rank`, from 1, in order of query and rank.
    Either table may be of any kind that `dedup` takes, and the keywords are as there. `queries` may be one vector.
    Under `metric="l2"`, `tau` is the greatest distance, and `distance` stands in place of `similarity`.
    For vectors `tau` is 0.9 and `window` is 8 by default, and for wording they are as in `dedup`. Under
    `metric="containment"`, the score is the share of a row of `corpus` that the query holds.
    """
    is_wording = str(metric).lower() in WORDING_METRICS
    if tau is ...:
        tau = None if is_wording or image else 0.9
    if window is ...:
        window = None if is_wording else 8
    options, k = checked_options(locals()), _arguments.count("k", k)
    progress, session = _arguments.optional_flag("progress", progress), _arguments.open_session(memory_limit, threads)
    if is_one_vector(queries):
        queries = _inputs.as_numpy(queries)[None]
    tables = _inputs.read(queries, naming("queries", options)), [_inputs.read(corpus, naming("corpus", options))]
    return pa.Table.from_batches([wait(request(*tables, options).job().search(session, k), session, progress)])


def pairs(
    data: Any,
    tau: float | None = None,
    *,
    metric: Literal["cosine", "l2", "dot", "jaccard", "identical"] = "cosine",
    ngram: int | None = None,
    text: str | Sequence[str] | None = None,
    image: bool | str | None = None,
    role: str | Sequence[str] | None = None,
    model: Any = None,
    column: str | None = None,
    within: str | None = None,
    window: int | Literal["auto", "full", "exact"] = "exact",
    nprobe: int | None = None,
    loss: float | None = None,
    encoding: str | None = None,
    memory_limit: str | int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> pa.Table:
    """Every pair of rows of `data` that reaches `tau`.

    Returns the positions `a` and `b`, with `a < b`, and `similarity`, in order of `a` and `b`. `data` and the
    keywords are as for `dedup`, but the search is exact by default.
    """
    options = checked_options(locals())
    progress, session = _arguments.optional_flag("progress", progress), _arguments.open_session(memory_limit, threads)
    job = request(_inputs.read(data, naming("data", options)), [], options).job()
    return pa.Table.from_batches([wait(job.pairs(session), session, progress)])


def is_one_vector(queries: Any) -> bool:
    if isinstance(queries, list | tuple):
        return bool(queries) and all(isinstance(value, int | float) for value in queries)
    is_array = _inputs.is_a(queries, "numpy", "ndarray") or _inputs.is_a(queries, "torch", "Tensor")
    return is_array and queries.ndim == 1 and _inputs.as_numpy(queries).dtype.kind in "fiu"
