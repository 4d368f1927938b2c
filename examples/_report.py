"""The command line, tables and pictures that the four study scripts share."""

import argparse
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_intlik as il


def command_line(description, draws):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--full", action="store_true", help="use the paper's samplers and run lengths")
    parser.add_argument("--draws", type=int, default=draws, help=f"draws per SMC chain (default {draws})")
    parser.add_argument(
        "--output", type=Path, default=Path("output"), metavar="DIR", help="where pictures go"
    )
    return parser


def estimate(trace, var, **options):
    """Make a curve. These studies include poor settings on purpose, so a warning goes in its table row."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", il.IntLikWarning)
        curve = il.integrated_likelihood(trace, var, **options)
    curve.attrs["warning"] = "; ".join(re.split(r": |\. ", str(one.message))[0] for one in caught)
    return curve


def describe(curve, exact=None, trace=None):
    """Return one table row: the estimate, and how it compares with `exact` and what it cost."""
    with warnings.catch_warnings():
        if curve.attrs.get("warning"):
            warnings.simplefilter("ignore", il.IntLikWarning)  # it is in the row already
        low, high = curve.interval()
    row = {"peak": curve.mle, "low": low, "high": high}
    if exact is not None:
        grid = np.linspace(*exact.interval(), 101)
        row["width / exact"] = (high - low) / np.ptp(grid)
        row["largest error"] = np.abs(curve.log_likelihood(grid) - exact.log_likelihood(grid)).max()
    if trace is not None:
        row["simulations"] = f"{trace.sample_stats.attrs['n_simulations']:,}"
    if curve.attrs.get("warning"):
        row["warning"] = curve.attrs["warning"]
    return row


def print_table(title, rows):
    """Print rows by label. A dash is a figure that does not apply or that the draws do not reach."""
    table = pd.DataFrame(rows.values(), index=list(rows))
    notes = {}
    if "warning" in table:
        notes = {text: f"[{i}]" for i, text in enumerate(table["warning"].dropna().unique(), 1)}
        table["warning"] = table.pop("warning").map(notes).fillna("")
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format, na_rep='-')}")
    for text, mark in notes.items():
        print(f"{mark} {text}.")


def panels(rows, columns, **sharing):
    plt.rcParams.update({"font.size": 9, "legend.fontsize": 8})
    size = (min(4.2 * columns, 12), 3.4 if rows == 1 else 2.4 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **{"sharey": True} | sharing)


def draw_exact(ax, exact, label="exact"):
    exact.plot(ax, label=label, color="black", linestyle="--", linewidth=1.2, level=None)


def save(figure, folder, name):
    for ax in figure.axes:
        if ax.get_ylabel():
            ax.set_ylabel("relative log likelihood" if ax.get_subplotspec().is_first_col() else "")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=90)
    plt.close(figure)
    print(f"Saved {folder / name}")
