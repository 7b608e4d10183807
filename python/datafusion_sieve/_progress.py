"""One line of progress, in a terminal or a notebook."""

import html
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# What is being done, the units finished, and the units in all if that is known.
Stage = tuple[str, int, int | None]

# A call that ends sooner shows nothing.
QUIET_SECONDS = 0.5
# The rate is taken over this many of the latest reports, which come ten times a second.
RATE_REPORTS = 300


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours} h {minutes} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


class Display:
    """Shows nothing."""

    def __init__(self) -> None:
        self.start = time.monotonic()
        self.name = ""
        self.reports: deque[tuple[float, int]] = deque(maxlen=RATE_REPORTS)

    def rate(self, name: str, done: int) -> float:
        """The units of work a second, of late."""
        if name != self.name or (self.reports and done < self.reports[-1][1]):
            self.name = name
            self.reports.clear()
        now = time.monotonic()
        self.reports.append((now, done))
        then, done_then = self.reports[0]
        return (done - done_then) / (now - then) if now > then else 0

    def show(self, stage: Stage | None) -> None:
        if stage and time.monotonic() - self.start >= QUIET_SECONDS:
            name, done, total = stage
            rate = self.rate(name, done)
            pace = f", {rate:,.{0 if rate >= 10 else 2}f}/s" if rate else ""
            if total:
                left = f", {duration(max(total - done, 0) / rate)} left" if rate else ""
                self.draw(f"{name}: {min(done / total, 1):.0%}{pace}{left}", min(done / total, 1))
            else:
                self.draw(f"{name}: {done:,}{pace}" if done else name, None)

    def draw(self, text: str, share: float | None) -> None:
        pass

    def clear(self) -> None:
        pass


class TerminalDisplay(Display):
    width = 0

    def draw(self, text: str, share: float | None) -> None:
        print("\r" + text.ljust(self.width), end="", file=sys.stderr, flush=True)
        self.width = len(text)

    def clear(self) -> None:
        if self.width:
            print("\r" + " " * self.width, end="\r", file=sys.stderr, flush=True)


class NotebookDisplay(Display):
    handle: Any = None

    def draw(self, text: str, share: float | None) -> None:
        value = "" if share is None else f' value="{share:.3f}"'
        self.replace(f"<progress{value}></progress> {html.escape(text)}")

    def clear(self) -> None:
        if self.handle:
            self.replace("")

    def replace(self, markup: str) -> None:
        from IPython.display import display

        if self.handle:
            self.handle.update({"text/html": markup}, raw=True)
        else:
            self.handle = display({"text/html": markup}, raw=True, display_id=True)


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def progress_display(wanted: bool | None) -> Iterator[Display]:
    """With `None`, progress shows only where a person would see it."""
    display = Display()
    if wanted is not False and in_notebook():
        display = NotebookDisplay()
    elif sys.stderr and (wanted or (wanted is None and sys.stderr.isatty())):
        display = TerminalDisplay()
    try:
        yield display
    finally:
        display.clear()
