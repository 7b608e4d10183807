"""What `dedup`, `search` and `pairs` share: from their arguments to the engine's tables and options."""

import os
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from . import _arguments, _native
from ._arrays import is_text
from ._embed import Encoder, embed_objects
from ._inputs import Input, Naming
from ._pictures import is_image, picture_column

# The column that holds the vectors of objects that are not text, such as images.
OBJECT_VECTORS = "__sieve_objects"
WORDING_METRICS = ("jaccard", "containment", "identical")


@dataclass
class Request:
    data: Input
    references: list[Input]
    options: dict[str, Any]

    def job(self) -> _native.Job:
        return _native.Job(self.data.source(), [table.source() for table in self.references], self.options)


def checked_options(given: dict[str, Any]) -> dict[str, Any]:
    """Every option of the engine, from those in `given`."""
    strings = ("column", "id", "rule", "order_by", "within", "encoding", "input_format", "split", "keep_vectors")
    options: dict[str, Any] = {name: _arguments.string(name, given.get(name)) for name in strings}
    options |= {name: _arguments.strings(name, given.get(name)) for name in ("text", "against_text", "role")}
    options |= {name: _arguments.flag(name, given.get(name, False)) for name in ("append", "add_columns")}
    options |= {name: _arguments.number(name, given.get(name)) for name in ("tau", "loss")}
    options |= {name: _arguments.count(name, given.get(name)) for name in ("target_rows", "nprobe", "ngram")}
    checkpoint = given.get("checkpoint")
    return options | {
        "checkpoint": None if checkpoint is None else _arguments.path("checkpoint", checkpoint),
        "metric": _arguments.string("metric", given.get("metric")),
        "window": _arguments.window(given.get("window")),
        "confirm": _arguments.string("confirm", given.get("confirm")),
        "self_match": _arguments.flag("self_match", given.get("self_match", True)),
        "model": _arguments.model(given.get("model")),
        "image": image_option(given.get("image"), given.get("data"), given.get("model")),
    }


def image_option(image: object, data: object, model: object) -> str | None:
    """The column of pictures, or "" to have it found. A list of PIL images needs no option."""
    if image is None and isinstance(data, list | tuple) and (model is None or isinstance(model, str | os.PathLike)):
        image = is_image(next((row for row in data if row is not None), None))
    if image is None or isinstance(image, bool):
        return "" if image else None
    if not isinstance(image, str):
        raise _arguments.wrong_type("image", "True or a column's name", image)
    return image


def naming(argument: str, options: dict[str, Any]) -> Naming:
    """A matrix or a list takes the column names that the options give, so that it fits beside a frame."""
    image = None if options["image"] is None else options["image"] or "image"
    return Naming(argument, options["column"] or "embedding", (options["text"] or ["text"])[0], image)


def request(data: Input, references: list[Input], options: dict[str, Any]) -> Request:
    tables, model = [data, *references], options["model"]
    options["text"] = options["text"] or [table.text for table in tables if table.text and len(table.table)][:1]
    is_wording = (options["metric"] or "").lower() in WORDING_METRICS
    needs_no_model = options["column"] or options["encoding"] or is_wording
    if model is None and not needs_no_model and any(table.always_text for table in tables):
        options["model"] = _native.__default_model__
    for table in tables:
        if options["image"] is not None:
            add_pictures(table, options["image"])
        elif table.table is not None and not len(table.table):
            give_types(table, options)
    if options["image"] is not None and not isinstance(model, str | None):
        raise TypeError(
            "with `image`, `model` must be a name or a folder; give a model of your own the images as `text`"
        )
    if model is not None and not isinstance(model, str):
        options["model"] = Encoder(model)
        columns = [object_column(table, options["text"]) for table in tables]
        if any(columns) and is_wording:
            raise ValueError(f"`metric` {options['metric']!r} uses no model; leave it out to compare by `model`")
        if any(columns) and options["append"]:
            raise ValueError("with `append`, embed objects that are not text yourself, and give the vectors")
        if any(columns):
            for table, column in zip(tables, columns, strict=True):
                add_object_vectors(table, column or (options["text"] or ["text"])[0], model)
            options |= {"column": OBJECT_VECTORS, "text": [], "model": None}
    if options["append"]:
        data.require(list(data.left_out), "be appended")
    for table in tables:
        table.require(
            [*options["text"], *options["against_text"], *(options[name] for name in ("column", "id", "within"))]
        )
        if table.left_out and not table.table.num_columns:
            table.require(list(table.left_out))
    return Request(data, references, options)


def add_pictures(table: Input, name: str) -> None:
    """Converts the columns of PIL images or `Path`s, which Arrow could not hold as they were."""
    if table.objects is None:
        return
    for column in [column for column in table.left_out if column != "the index"]:
        values = table.objects(column)
        if column == name or any(is_image(value) or isinstance(value, os.PathLike) for value in values):
            pictures = picture_column(table.argument, values)
            others = table.table
            table.table = others.append_column(column, pictures) if others.num_columns else pa.table({column: pictures})
            del table.left_out[column]


def give_types(empty: Input, options: dict[str, Any]) -> None:
    """With no rows, a list or a column of objects has no type. It gets the one that the job looks for."""
    if empty.text and (options["text"] or options["model"] is not None):
        options["text"] = options["text"] or [empty.text]
        empty.table = pa.table({name: pa.array([], pa.string()) for name in options["text"]})
    elif empty.text:
        empty.table = pa.table({options["column"] or "embedding": pa.array([], pa.list_(pa.float32()))})
    elif not options["text"] and not any(pa.types.is_nested(kind) for kind in empty.table.schema.types):
        untyped = [field.name for field in empty.table.schema if field.type == pa.null()]
        for name in [name for name in untyped if name == options["column"]] or untyped[-1:]:
            at = empty.table.column_names.index(name)
            empty.table = empty.table.set_column(at, name, pa.array([], pa.list_(pa.float32())))


def object_column(table: Input, named: list[str]) -> str | None:
    """The column to embed, if it holds something other than text, such as images."""
    if table.objects is None or len(named) > 1:
        return None
    columns = [*table.table.column_names, *table.left_out]
    column = named[0] if named else columns[0] if len(columns) == 1 else None
    if column not in columns:
        return None
    return column if column in table.left_out or not is_text(table.table[column].type) else None


def add_object_vectors(table: Input, column: str, model: Any) -> None:
    if table.objects is None:
        raise TypeError(f"`{table.argument}` must be a list, a frame or a data set for `model` to embed its objects")
    vectors = embed_objects(table.objects(column), model)
    columns = table.table
    table.table = (
        columns.append_column(OBJECT_VECTORS, vectors) if columns.num_columns else pa.table({OBJECT_VECTORS: vectors})
    )
