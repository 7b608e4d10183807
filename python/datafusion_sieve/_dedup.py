"""`dedup`."""

import os
from collections.abc import Sequence
from typing import Any, Literal

from . import _arguments, _inputs
from ._request import checked_options, naming, request
from ._result import DedupResult
from ._tasks import wait


def dedup(
    data: Any = None,
    tau: float | None = None,
    *,
    metric: Literal["cosine", "l2", "dot", "jaccard", "containment", "identical"] = "cosine",
    text: str | Sequence[str] | None = None,
    image: bool | str | Sequence[Any] | None = None,
    role: str | Sequence[str] | None = None,
    ngram: int | None = None,
    model: Any = None,
    column: str | None = None,
    against: Any = None,
    against_text: str | Sequence[str] | None = None,
    append: bool = False,
    add_columns: bool = False,
    self_match: bool = True,
    id: str | None = None,
    rule: Literal["greedy", "earlier", "components"] | None = None,
    order_by: str | None = None,
    within: str | None = None,
    confirm: str | None = None,
    target_rows: int | None = None,
    window: int | Literal["auto", "full", "exact"] | None = None,
    nprobe: int | None = None,
    loss: float | None = None,
    encoding: str | None = None,
    input_format: str | None = None,
    split: str | None = None,
    keep_vectors: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_limit: str | int | None = None,
    threads: int | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
) -> DedupResult:
    """Finds the rows of `data` whose similarity to a kept row is `tau` or more.

    Args:
        data: A NumPy or torch matrix; a list of strings, dicts or vectors; a pandas or Polars frame; a pyarrow table;
            a Hugging Face or Lance dataset; anything with `__arrow_c_stream__`; or a path, folder or glob.
        tau: The threshold. By default it is 0.9 for text, 0.94 for pictures, and 0.8 for wording.
        metric: Under "l2", `tau` is the greatest Euclidean distance, and under "dot" the least dot product. "jaccard"
            compares the wording of texts, with no model. "containment" is the share of a reference's wording that a
            row holds. "identical" compares values of any type.
        text: The column or columns to compare, or paths into them. A conversation counts as text. If there are vectors,
            and neither `model` nor `metric` asks for text, it is only the text to show.
        image: Compares pictures: the column that holds them, or True to find it. A picture is a PIL image, a path, a
            file's bytes or Hugging Face's struct. `data` may then be a list of pictures, a folder of them, or
            WebDataset tars. A list of pictures may also be given here, in place of `data`.
        role: Of a conversation, only the turns of this role or these roles are compared.
        ngram: The number of words in a shingle, 5 by default.
        model: A Hugging Face name, a folder, or an object with `encode`. For pictures, the default needs no download.
        column: The vector column, if there are several.
        against: A reference table or a list of them. Its rows are never dropped, and are ahead of every row.
        against_text: The text of `against`, where it has other names. Each table uses those that it has.
        append: Adds the kept rows to `against`, the path of one Lance table, and brings its index up to date. A table
            that does not exist is created. `summary["appended"]` says what was done.
        add_columns: Lets `append` add new columns to the corpus, where they are null for the older rows.
        self_match: False compares with `against` only.
        id: The column that `duplicate_of` reports; by default `id`, or with none the position.
        rule: Whether a row is dropped for a kept row ahead of it, for any row ahead, or for its connected component.
        order_by: Which rows are ahead, in SQL, such as "quality DESC".
        within: Rows match only if they are equal in this column.
        confirm: A second condition in SQL, such as "a.lang = b.lang", where `a` is the row ahead or the reference row.
        target_rows: In place of `tau`, finds the threshold that keeps about this many rows.
        window: How far to search. "exact" misses nothing; the default, "auto", aims to lose `loss` of the matches.
        nprobe: The most partitions that a row visits.
        loss: 0.005 by default.
        encoding: How the vectors are stored, if as bytes or quantised, such as "uint8" or "bits".
        input_format: The files' format, if their names do not say.
        split: Which split of a Hugging Face folder to read.
        keep_vectors: With text, a name for a column of its vectors in what `write` writes.
        checkpoint: A folder in which finished work is kept, so that the same call goes on after a kill. So does `write`.
        memory_limit: Bytes, or such as "8G"; by default 70% of the machine's.
        threads: All cores by default.
        cluster: A scheduler's address, such as "df://localhost:50050".
        progress: By default shown in a terminal or a notebook.
    """
    if data is None and image is not None and not isinstance(image, bool | str):
        data, image = image, True
    options, progress = checked_options(locals()), _arguments.optional_flag("progress", progress)
    session = _arguments.open_session(memory_limit, threads, cluster)
    given = _inputs.read(data, naming("data", options))
    if options["append"] and _inputs.is_a(against, "lance", "LanceDataset"):
        # Its handle is behind as soon as a day has been appended.
        against = against.checkout_version(against.latest_version)
    job = request(given, _inputs.read_references(against, naming("against", options)), options).job()
    return DedupResult(wait(job.dedup(session), session, progress), given, session, progress)
