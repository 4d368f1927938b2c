"""Runs the manual's pages, and rewrites their outputs, pictures and notebooks.

    python docs/pages.py [PAGE ...]

A page is plain Markdown. A `text` block that follows a `python` block is what that code prints, and a picture that
follows either is what it draws. The tutorial and each page of the gallery have a notebook of the same name.
"""

import contextlib
import io
import json
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("gallery/*.md"))]
CELL = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<picture>[^)]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
NOTEBOOK_LINK = re.compile(r"^This page is also \[a notebook\]\(\w+\.ipynb\)\.\n\n", re.MULTILINE)
PROGRESS = re.compile(r"^\[\d+:\d\d:\d\d\] .*\n?", re.MULTILINE)  # left out, as it shows the time taken


def read(page):
    return page.read_text(encoding="utf-8")


def run(code, names):
    """Run one block in the namespace `names`, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    lines = PROGRESS.sub("", printed.getvalue()).splitlines()
    return "\n".join(line.rstrip() for line in lines).strip("\n")


def notebook(page):
    """Return the page as the text of a notebook that has not been run."""
    text, cells, start = NOTEBOOK_LINK.sub("", read(page)), [], 0

    def add(kind, source, **fields):
        if source.strip():
            lines = source.strip().splitlines(keepends=True)
            cells.append({"cell_type": kind, "id": str(len(cells)), "metadata": {}, "source": lines} | fields)

    for cell in CELL.finditer(text):
        add("markdown", text[start : cell.start()])
        add("code", cell["code"], execution_count=None, outputs=[])
        start = cell.end()
    add("markdown", text[start:])
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    whole = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


def refresh(page):
    names = {}

    def rerun(cell):
        printed = run(cell["code"], names)
        if cell["picture"]:
            plt.savefig(page.parent / cell["picture"], dpi=100, bbox_inches="tight")
        plt.close("all")
        output = f"\n```text\n{printed}\n```\n" if printed else ""
        return f"```python\n{cell['code']}```\n{output}{cell['image'] or ''}"

    page.write_text(CELL.sub(rerun, read(page)), encoding="utf-8")
    if NOTEBOOK_LINK.search(read(page)):
        page.with_suffix(".ipynb").write_text(notebook(page), encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in map(Path, sys.argv[1:] or PAGES):
        print(page, flush=True)
        refresh(page)
