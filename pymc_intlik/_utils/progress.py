"""The progress bar, with its forecast."""

import time
from datetime import timedelta
from typing import Any

import numpy as np
from rich import progress
from rich.console import Console


def rounded(count: float) -> str:
    """Return a count to two digits, written out unless it is long."""
    return f"{float(f'{count:.1e}'):,.0f}" if count < 1e7 else f"{count:.1e}"


class Progress:
    """A context that shows one line: where the run is, what it has cost, and what is still to come."""

    def __init__(self, title: str, shown: bool) -> None:
        self.bar = None
        self._due = 0.0
        self._notebook_output: Any = None
        if shown:
            self.bar = progress.Progress(
                progress.TextColumn(title),
                progress.BarColumn(bar_width=12),
                progress.TextColumn("{task.description}", table_column=progress.Column(overflow="fold")),
                progress.TimeElapsedColumn(),
                refresh_per_second=4,
                console=Console(),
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
        if self.bar is None or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.1
        text = f"{status}; {done:,} simulations, forecast {rounded(left)} more"
        if np.isfinite(seconds):
            text += f" ({timedelta(seconds=round(min(seconds, 1e11)))} left)"
        self._show(text, done, done + max(left, 1))

    def note(self, text: str) -> None:
        """Say what is being done between simulations."""
        self._show(text)

    def count(self, done: int, total: int, unit: str) -> None:
        """Show a plain count."""
        self._show(f"{done}/{total} {unit}", done, total)

    def finish(self, text: str, complete: bool) -> None:
        """Leave the closing line."""
        full = 1 if complete else None
        self._show(text, full, full)

    def _show(self, text: str, done: int | None = None, total: float | None = None) -> None:
        """Set the text, and how much of the bar is filled if that is given."""
        if self.bar is not None:
            self.bar.update(self.task, description=text, completed=done, total=total)
        if self._notebook_output is not None:
            self._notebook_output.update(self.bar)
