"""SQL over frames and files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from . import _arguments, _inputs, _native
from ._stream import RowStream
from ._tasks import wait, warn


class QueryResult(RowStream):
    """A statement's rows. A query runs each time that they are read or printed; any other statement has run already."""

    def __repr__(self) -> str:
        # At a prompt, a statement such as SET then prints nothing but a blank line.
        return self._drawn() if self._schema.names else ""


class Connection:
    """Tables, settings and cached indexes. Threads may share one. Make it with `connect`."""

    def __init__(self, session: _native.Session, progress: bool | None) -> None:
        self._session: _native.Session | None = session
        self._progress = progress

    def register(self, name: str, data: Any) -> None:
        """Makes `data`, of any kind that `dedup` takes, the table `name`, in place of any other of that name.

        `name` is written as in SQL. A matrix has the column `embedding`, and a list of strings the column `text`.
        """
        session, given = self._open(), _inputs.read(data, _inputs.Naming("data"))
        for column, reason in given.left_out.items():
            warn(f"the column {column!r} is left out of {name!r}: {reason}")
        wait(session.register(table_name(name), given.source()), session)

    def deregister(self, name: str) -> None:
        """Forgets the table `name`, if there is one."""
        self._open().deregister(table_name(name))

    def sql(self, query: str, params: Sequence[Any] | Mapping[str, Any] | None = None) -> QueryResult:
        """Runs one statement. `params` are the values of `$1`, `$2` and so on, or as a dict, of `$name`."""
        if not isinstance(query, str):
            raise _arguments.wrong_type("query", "a string", query)
        session = self._open()
        statement = wait(session.sql(query, parameters(params)), session, self._progress)
        return QueryResult(statement.schema(), statement.start, session, self._progress)

    def close(self) -> None:
        """Frees the tables and caches, once no result refers to them."""
        self._session = None

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self) -> _native.Session:
        if self._session is None:
            raise _native.Error("the connection is closed")
        return self._session


def connect(
    memory_limit: str | int | None = None,
    threads: int | None = None,
    cluster: str | None = None,
    *,
    progress: bool | None = None,
) -> Connection:
    """A SQL session with every function of the `sieve` shell.

    `memory_limit` is in bytes or such as "8G", and is 70% of the machine's by default. `cluster` is a scheduler's
    address, such as "df://localhost:50050".
    """
    progress = _arguments.optional_flag("progress", progress)
    return Connection(_arguments.open_session(memory_limit, threads, cluster), progress)


def table_name(name: object) -> str:
    if not isinstance(name, str):
        raise _arguments.wrong_type("name", "a string", name)
    return name


def parameters(params: object) -> dict[str, pa.Array]:
    """Each value as an array of one, by its placeholder's name. Values never become SQL text."""
    if isinstance(params, Mapping):
        named = {str(key).removeprefix("$"): value for key, value in params.items()}
    elif params is None or isinstance(params, list | tuple):
        named = {str(at): value for at, value in enumerate(params or (), 1)}
    else:
        raise _arguments.wrong_type("params", "a list or a dict", params)
    arrays = {}
    for key, value in named.items():
        if isinstance(value, os.PathLike):
            value = os.fsdecode(value)
        elif _inputs.is_a(value, "torch", "Tensor") or isinstance(value, np.ndarray):
            value = _inputs.as_numpy(value)[()]
        try:
            arrays[key] = pa.array([value])
        except (pa.ArrowException, OverflowError, UnicodeError) as error:
            raise TypeError(f"`params` has a value for ${key} that SQL cannot hold: {error}") from None
    return arrays
