"""Checks arguments' types, so that each error names its argument. The engine checks what their values mean."""

import math
import numbers
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _native
from ._tasks import wait

MAX_COUNT = 2**32 - 1


def wrong_type(name: str, expected: str, value: object) -> TypeError:
    return TypeError(f"`{name}` must be {expected}, not {type(value).__name__}")


def number(name: str, value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise wrong_type(name, "a number", value)
    if not math.isfinite(value):
        raise ValueError(f"`{name}` must be a finite number, not {value}")
    return float(value)


def count(name: str, value: object, most: int = MAX_COUNT) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise wrong_type(name, "a whole number", value)
    if not 1 <= int(value) <= most:
        raise ValueError(f"`{name}` must be from 1 to {most:,}, not {value}")
    return int(value)


def string(name: str, value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    raise wrong_type(name, "a string", value)


def strings(name: str, value: object) -> list[str]:
    """None, one or several."""
    if value is None or isinstance(value, str):
        return [] if value is None else [value]
    if isinstance(value, Sequence) and all(isinstance(item, str) for item in value):
        return list(value)
    raise wrong_type(name, "a string or a list of strings", value)


def flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise wrong_type(name, "True or False", value)


def optional_flag(name: str, value: object) -> bool | None:
    return None if value is None else flag(name, value)


def path(name: str, value: object) -> str:
    if isinstance(value, str | os.PathLike):
        return os.path.expanduser(os.fsdecode(value))
    raise wrong_type(name, "a path", value)


def window(value: object) -> str | None:
    return value if value is None or isinstance(value, str) else str(count("window", value))


def model(value: Any) -> Any:
    """A name, or an object with `encode`. Strings have that method too."""
    if isinstance(value, str | os.PathLike):
        return path("model", value)
    if value is None or callable(getattr(value, "encode", None)):
        return value
    raise wrong_type("model", "a name, a folder or an object with `encode`", value)


def open_session(memory_limit: object, threads: object, cluster: object = None) -> _native.Session:
    if memory_limit is not None and not isinstance(memory_limit, str):
        memory_limit = str(count("memory_limit", memory_limit, 2**62))
    return wait(_native.open_session(memory_limit, count("threads", threads, 1024), string("cluster", cluster)))
