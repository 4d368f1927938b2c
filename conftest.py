"""Settings for the tests, and for the examples in the docstrings."""

import signal
import zlib

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from hypothesis import settings

import pymc_intlik as il

# A shell's background job starts with Ctrl-C ignored, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")

# Slow tests that lean on PyMC's own behaviour, and so are never left to the other version.
_ON_BOTH = ("tests/model/", "tests/released/")
# Statistical runs that lean on our own code, and so are shared out even if each is quick.
_ON_EITHER = tuple(
    f"tests/{name}"
    for name in (
        "abc/",
        "emulator/",
        "estimator/",
        "laplace/test_curves",
        "remedies/",
        "tables/test_batches",
        "test_rewrites",
    )
)


def pytest_addoption(parser):
    """Let two runs share the slow tests."""
    parser.addoption(
        "--slow-half", type=int, choices=(0, 1), help="run only this half of the long statistical runs"
    )


def pytest_collection_modifyitems(config, items):
    """Leave out the other run's half."""

    def is_left_out(item):
        is_long = item.get_closest_marker("slow") or item.nodeid.startswith(_ON_EITHER)
        shared_out = is_long and not item.nodeid.startswith(_ON_BOTH)
        return shared_out and zlib.crc32(item.nodeid.encode()) % 2 != config.getoption("slow_half")

    if config.getoption("slow_half") is not None:
        config.hook.pytest_deselected(items=[item for item in items if is_left_out(item)])
        items[:] = [item for item in items if not is_left_out(item)]


@pytest.fixture(autouse=True)
def _imports_and_figures(doctest_namespace):
    doctest_namespace.update(np=np, pm=pm, il=il)
    yield
    plt.close("all")
