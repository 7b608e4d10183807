"""PIL images and paths, as a column that the engine can decode."""

import io
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

# It is the struct in which Hugging Face stores a picture.
PICTURE = pa.struct({"bytes": pa.large_binary(), "path": pa.large_string()})
EXTENSIONS = (".bmp", ".gif", ".jfif", ".jpe", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp")
TABLE_EXTENSIONS = (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".tar.zst", ".parquet", ".arrow")
PNG_MODES = ("1", "L", "LA", "P", "RGB", "RGBA", "I;16")


def is_image(value: object) -> bool:
    library = sys.modules.get("PIL.Image")
    return library is not None and isinstance(value, library.Image)


def are_pictures(rows: Sequence[Any], first: object) -> bool:
    """Whether a list whose first value is `first` has a picture in each row, and not a record or a table's path."""
    if isinstance(first, str) and (os.path.isdir(first) or first.lower().endswith(TABLE_EXTENSIONS)):
        return False
    if isinstance(first, os.PathLike):
        return any(row is not None and os.fsdecode(row).lower().endswith(EXTENSIONS) for row in rows)
    return not isinstance(first, Mapping) or set(first) == {"bytes", "path"}


def picture_column(argument: str, values: Sequence[Any]) -> pa.Array:
    """Each value may be a PIL image, a path, a file's bytes, a dict of `bytes` and `path`, or missing."""
    return pa.array([cell(argument, value) for value in values], PICTURE)


def cell(argument: str, value: Any) -> dict[str, Any] | None:
    # pandas writes a missing value as NaN.
    if value is None or (isinstance(value, float) and value != value):
        return None
    if isinstance(value, str | os.PathLike):
        return {"path": os.path.expanduser(os.fsdecode(value))}
    if isinstance(value, bytes | bytearray | memoryview):
        return {"bytes": bytes(value)}
    if isinstance(value, dict) and value and set(value) <= {"bytes", "path"}:
        return value
    if not is_image(value):
        raise TypeError(f"a picture of `{argument}` must be a PIL image, a path or bytes, not {type(value).__name__}")
    name = os.fsdecode(getattr(value, "filename", None) or "")
    # An image whose pixels were never loaded cannot have been changed, so its file stands for it.
    if getattr(value, "tile", None) and os.path.isfile(name) and value.tell() == 0:
        return {"path": os.path.abspath(name)}
    return {"bytes": as_png(value), "path": name or None}


def as_png(image: Any) -> bytes:
    """Of an animation, this is the current frame."""
    from PIL import Image, ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")) and image.mode not in PNG_MODES:
        # Pillow's own conversion would clip these to 255, and so make different pictures the same.
        values = np.nan_to_num(np.asarray(image, np.float64), posinf=0, neginf=0)
        low, high = min(values.min(), 0), max(values.max(), 1)
        image = Image.fromarray(((values - low) * (65535 / (high - low))).astype(np.uint16))
    elif image.mode not in PNG_MODES:
        image = image.convert("RGBA" if image.mode.endswith(("A", "a")) and image.mode != "LAB" else "RGB")
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=1)
    return file.getvalue()
