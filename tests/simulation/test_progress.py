"""What a run shows of itself, on a terminal and in a log."""

import re

from pymc_intlik._utils import progress


def run():
    with progress.Progress("Calibrating", True) as shown:
        shown.update("stage 12, tolerance 0.0372, 1204/4000 draws", 12_345_678, 9_000_000, 4000)
        if shown.bar is not None:
            shown.bar.refresh()
        shown.finish("done; 21,345,678 simulations", True)


def test_the_bar_is_one_line_of_80_columns(monkeypatch, capsys):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "200"}.items():
        monkeypatch.setenv(name, value)
    run()
    lines = re.sub(r"\x1b\[[\d;?]*\w", "", capsys.readouterr().out).splitlines()
    assert any("12,345,678 done, forecast 9,000,000 more in 1:06:40" in line for line in lines)
    assert max(map(len, lines)) <= 80


def test_a_log_gets_plain_lines(monkeypatch, capsys):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    monkeypatch.setattr(progress, "_FIRST_LINE", 0.0)
    run()
    first, last = capsys.readouterr().out.splitlines()
    assert first.endswith("1204/4000 draws") and first.isascii() and first.isprintable()
    assert re.fullmatch(r"\[0:00:\d\d\] Calibrating: done; 21,345,678 simulations", last)
