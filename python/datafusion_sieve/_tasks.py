"""Waits for the engine's work without the GIL, so that other threads run and Ctrl-C is heard."""

import atexit
import os
import sys
import warnings
from typing import TYPE_CHECKING, TypeVar

from . import _native
from ._progress import progress_display

if TYPE_CHECKING:
    from types import FrameType

T = TypeVar("T")

POLL_SECONDS = 0.1

atexit.register(_native.prepare_for_exit)


class SieveWarning(UserWarning):
    """Something about the input that may not be what was meant, such as a file that was left out."""


def wait(task: "_native.Task[T]", session: _native.Session | None = None, progress: bool | None = False) -> T:
    """The task's result. Any exception meanwhile, such as KeyboardInterrupt, cancels it."""
    try:
        with progress_display(progress) as display:
            while not task.wait(POLL_SECONDS):
                display.show(session.stage() if session else None)
    finally:
        task.cancel()
    for message in _native.take_warnings():
        warn(message)
    return task.result()


def warn(message: str) -> None:
    """Warns at the caller's line, the first outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and os.path.dirname(frame.f_code.co_filename) == os.path.dirname(__file__):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SieveWarning, stacklevel=level)
