"""The progress bar, with its forecast."""

import textwrap
import time
from datetime import timedelta
from typing import Any

import numpy as np
from rich import progress
from rich.console import Console

_COLUMNS, _BAR = 80, 8
_FIRST_LINE, _LONGEST_SILENCE = 2.0, 60.0  # seconds; between those, a log's lines come at doubling times


def rounded(count: float) -> str:
    """Return a count to two digits, written out unless it is long."""
    return f"{float(f'{count:.1e}'):,.0f}" if count < 1e7 else f"{count:.1e}"


class Progress:
    """A context that shows where a run is and what is still to come: as one line of 80 columns, or lines in a log."""

    def __init__(self, title: str, shown: bool) -> None:
        console, self.title, self.bar = Console(), title, None
        self._started, self._due = time.monotonic(), 0.0
        self._notebook_output: Any = None
        self._is_logged = shown and not (console.is_terminal or console.is_jupyter)
        self._next_line = self._started + _FIRST_LINE
        if shown and not self._is_logged:
            self.bar = progress.Progress(
                progress.TextColumn(title),
                progress.BarColumn(bar_width=_BAR),
                progress.TextColumn("{task.description}", table_column=progress.Column(overflow="fold")),
                refresh_per_second=4,
                console=console,
            )
            self.task = self.bar.add_task("starting", total=None)

    def __enter__(self) -> "Progress":
        if self.bar is None:
            return self
        if self.bar.console.is_jupyter:
            # Rich's own redrawing needs ipywidgets there, and a notebook garbles a terminal's control codes.
            from IPython.display import display

            self._notebook_output = display(self.bar, display_id=True)
        else:
            self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop redrawing, so that another bar can be shown."""
        if self.bar is not None and self.bar.live.is_started:  # each stop would print an empty line
            self.bar.stop()

    def update(self, status: str, done: int, left: float, seconds: float) -> None:
        """Show the simulations done and the forecast of those `left`."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.1
        text = f"{done:,} done, forecast {rounded(left)} more"
        if np.isfinite(seconds):
            text += f" in {_clock(seconds)}"
        self._show(f"{text}; {status}", done, done + max(left, 1))

    def note(self, text: str) -> None:
        """Say what is being done between simulations."""
        self._show(text)

    def count(self, done: int, total: int, unit: str) -> None:
        """Show a plain count."""
        self._show(f"{done}/{total} {unit}", done, total)

    def finish(self, text: str, complete: bool) -> None:
        """Leave the closing line."""
        full = 1 if complete else None
        self._show(text, full, full, is_last=True)

    def _show(
        self, text: str, done: int | None = None, total: float | None = None, is_last: bool = False
    ) -> None:
        """Set the text, and how much of the bar is filled if that is given."""
        now, elapsed = time.monotonic(), _clock(time.monotonic() - self._started)
        if self._is_logged and (is_last or now >= self._next_line):
            self._next_line = now + np.clip(now - self._started, _FIRST_LINE, _LONGEST_SILENCE)
            print(f"[{elapsed}] {self.title}: {text}", flush=True)
        if self.bar is not None:
            room = _COLUMNS - len(self.title) - _BAR - 2
            text = f"{text}; {elapsed}" if is_last else textwrap.shorten(text, room, placeholder="…")
            self.bar.update(self.task, description=text, completed=done, total=total)
        if self._notebook_output is not None:
            self._notebook_output.update(self.bar)


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(min(seconds, 1e11)))
