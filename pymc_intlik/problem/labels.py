"""Names, dimensions and coordinates for arrays of draws."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import __version__
from .problem import Formula


@dataclass
class Labels:
    """What a trace needs beside the draws."""

    deterministics: dict[str, Formula]
    dims: dict[str, list[str]]
    coords: dict[str, Any]
    observed_data: dict[str, np.ndarray]
    constant_data: dict[str, np.ndarray]


def storable(labels: Any) -> np.ndarray:
    """Return a model's coordinate in a form that xarray and netCDF accept: numbers, dates or text."""
    index = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return index.to_numpy()
    return np.array([label_text(label) for label in index])


def label_text(label: Any) -> str:
    """Write a label the same way whether it comes from a model, a trace or a file."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    if isinstance(label, np.datetime64 | datetime.date):
        return pd.Timestamp(label).isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(label)


def labelled(arrays: dict[str, np.ndarray], labels: Labels, leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Return the arrays with the model's dims and coords, after the `leading` dims."""
    variables = {}
    for name, array in arrays.items():
        given = labels.dims.get(name, [])
        dims = [dict(enumerate(given)).get(i) or f"{name}_dim_{i}" for i in range(array.ndim - len(leading))]
        variables[name] = ((*leading, *dims), np.array(array))
    attrs = {"inference_library": "pymc_intlik", "inference_library_version": __version__}
    dataset = xr.Dataset(variables, attrs=attrs)
    coords = {dim: labels.coords.get(str(dim), range(size)) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords({dim: c for dim, c in coords.items() if len(c) == dataset.sizes[dim]})
