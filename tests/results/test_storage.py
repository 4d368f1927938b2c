"""Saving and loading curves."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from pymc_intlik import IntegratedLikelihood
from tests.estimator.problems import NORMAL, agrees, normal


@pytest.fixture
def exact():
    return IntegratedLikelihood.from_function(normal(1, 1), (0, 5), bounds=(0, None))


@pytest.mark.parametrize("kind", ["continuous", "integer", "exact"])
def test_round_trip(kind, exact, tmp_path):
    draws = [np.round(x) if kind == "integer" else x for x in NORMAL.draw(np.random.default_rng(0))]
    curve = exact if kind == "exact" else IntegratedLikelihood.from_draws(*draws, name="ψ")
    curve.attrs.update(name="not the quantity's", tolerance=0.5, n_simulations=10**12)
    curve.to_netcdf(tmp_path / "curve.nc")
    loaded = IntegratedLikelihood.from_netcdf(tmp_path / "curve.nc")
    assert (loaded.name, loaded.bounds, loaded.attrs) == (curve.name, curve.bounds, curve.attrs)
    assert loaded.summary().equals(curve.summary())
    assert loaded.to_dataset().identical(curve.to_dataset())


def test_reads_format_version_1():
    curve = IntegratedLikelihood.from_netcdf(Path(__file__).parents[1] / "released" / "files" / "curve_v1.nc")
    assert agrees(curve, NORMAL)
    assert curve.attrs == {"method": "local", "source": "normal mean, normal prior"}


def test_refuses_later_formats_and_other_files(exact, tmp_path):
    files = {
        "Upgrade": exact.to_dataset().assign_attrs(pymc_intlik_format=99),
        "does not hold a curve": xr.Dataset(),
    }
    for message, dataset in files.items():
        dataset.to_netcdf(tmp_path / "file.nc", engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            IntegratedLikelihood.from_netcdf(tmp_path / "file.nc")


def test_names_an_attribute_that_cannot_be_stored(exact):
    exact.attrs["seed"] = None
    with pytest.raises(TypeError, match="'seed'"):
        exact.to_dataset()


def test_dataset_is_a_copy(exact):
    exact.to_dataset()["log_likelihood"][:] = 7
    assert exact.log_likelihood(2) == pytest.approx(-0.5, abs=1e-4)


def test_numpy_attributes_are_stored(exact, tmp_path):
    exact.attrs.update(site=np.str_("north"), count=np.int32(3), flag=np.True_)
    exact.to_netcdf(tmp_path / "curve.nc")
    assert IntegratedLikelihood.from_netcdf(tmp_path / "curve.nc").attrs == exact.attrs


def test_a_failed_write_leaves_the_old_file(exact, tmp_path):
    exact.to_netcdf(path := tmp_path / "curve.nc")
    before, exact.attrs["note"] = path.read_bytes(), "no\0nulls"
    with pytest.raises(ValueError, match="NULL"):
        exact.to_netcdf(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
