import os
from pathlib import Path

import pytest

from pymc_intlik import studies


@pytest.fixture(scope="session")
def trawl_path():
    default = Path(__file__).parents[3] / "shared" / "data" / "trawl.dat"
    path = Path(os.environ.get("TRAWL_DATA", default))
    if "TRAWL_DATA" not in os.environ and not path.exists():
        pytest.skip("set TRAWL_DATA to the path of trawl.dat to test on the reef survey")
    return path


@pytest.fixture(scope="session")
def reef(trawl_path):
    return studies.read_reef_survey(trawl_path)
