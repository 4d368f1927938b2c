"""The netCDF layout shared by curves and surfaces."""

import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

FORMAT_VERSION = 1
_VERSION_KEY = "pymc_intlik_format"
# Provenance is stored beside the fixed attributes, under a prefix that keeps the two apart.
_PREFIX = "attr_"


def pack(variables: dict[str, Any], fields: dict[str, Any], attrs: Mapping[str, Any]) -> xr.Dataset:
    """Build a dataset that carries the format version."""
    for key, value in attrs.items():
        if not isinstance(value, str | Real | np.bool_):
            raise TypeError(f"attrs[{key!r}] is {value!r}; only strings and numbers can be stored.")
    notes = {f"{_PREFIX}{key}": int(v) if isinstance(v, bool | np.bool_) else v for key, v in attrs.items()}
    return xr.Dataset(variables, attrs={_VERSION_KEY: FORMAT_VERSION, **fields, **notes}).copy(deep=True)


def provenance(dataset: xr.Dataset) -> dict[str, Any]:
    """Return the `attrs` that were stored."""
    return {
        key.removeprefix(_PREFIX): value if isinstance(value, str) else value.item()
        for key, value in dataset.attrs.items()
        if key.startswith(_PREFIX)
    }


def write(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Save a dataset."""
    dataset.to_netcdf(os.fspath(path), engine="h5netcdf")


def read(path: str | os.PathLike[str]) -> xr.Dataset:
    """Load a dataset, refusing other files and later formats."""
    dataset = xr.load_dataset(os.fspath(path), engine="h5netcdf")
    version = dataset.attrs.get(_VERSION_KEY)
    if version is None:
        raise ValueError(f"{path} does not hold a curve. Pass a file that `to_netcdf` of a curve wrote.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this pymc_intlik reads up to {FORMAT_VERSION}. "
            "Upgrade pymc_intlik."
        )
    return dataset
