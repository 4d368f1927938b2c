import numpy as np
import pytest

from pymc_intlik.emulator import blend, links
from pymc_intlik.emulator.error_law import LOG_SCALE


@pytest.fixture
def no_networks(monkeypatch):
    monkeypatch.setattr(blend, "FEWEST_FOR_NETWORKS", np.inf)


@pytest.fixture
def scale_the_noise(monkeypatch):
    """Return a function that makes the polynomials misstate the noise by a factor."""
    right = links.full_fit

    def by(factor):
        def wrong(*args):
            fit = right(*args)
            fit.parts[LOG_SCALE] = fit.parts[LOG_SCALE].plus(np.log(factor))
            return fit

        monkeypatch.setattr(links, "full_fit", wrong)

    return by


@pytest.fixture
def too_wide(scale_the_noise, no_networks):
    """An emulator that overstates the noise by half, and has no networks to put that right."""
    scale_the_noise(1.5)
