"""Finds, groups and drops near-duplicate texts and embeddings.

>>> import datafusion_sieve as sieve
>>> sieve.dedup([[1.0, 0.0], [9.0, 0.1], [0.0, 1.0]], tau=0.95).keep.tolist()
[True, False, True]
"""

from ._corpus import history, undo
from ._dedup import dedup
from ._embed import embed
from ._native import Error, __version__
from ._result import DedupResult
from ._search import pairs, search
from ._sql import Connection, QueryResult, connect
from ._stream import RowStream
from ._tasks import SieveWarning
from ._typical import outliers, representatives

__all__ = [
    "Connection",
    "DedupResult",
    "Error",
    "QueryResult",
    "RowStream",
    "SieveWarning",
    "__version__",
    "connect",
    "dedup",
    "embed",
    "history",
    "outliers",
    "pairs",
    "representatives",
    "search",
    "undo",
]
