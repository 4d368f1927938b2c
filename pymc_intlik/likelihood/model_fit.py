"""The result of `fit_model`: a curve for each quantity, with the draws and the simulations behind them."""

import json
import math
import os
import pathlib
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.formats import Format, replacing
from .._utils.validation import Path
from .._utils.versions import Trace, group, groups_of, make_trace
from ..findings import (
    FROM_MODEL,
    FROM_TABLE,
    Finding,
    advising,
    found_so_far,
    from_json,
    report,
    reporting,
    silenced,
    to_json,
)
from ..integrators.interface import Request
from ..model.potentials import NotAGraphError, Potentials
from ..model.reader import Model, current_model
from ..problem.quantity import as_list, locate
from ..quadrature.integral import UnsuitableError
from ..results import storage
from ..results.base import Origin, provenance_of, reported, with_origin, worst_first
from ..results.curve import IntegratedLikelihood, from_dataset
from ..tables.columns import as_text
from ..tables.reading import as_frame
from .from_trace import integrated_likelihood

FORMAT = Format()  # of the file as a whole; its curves and its trace have their own
_COLUMNS = ["mle", "lower", "upper", "mle_error", "lower_error", "upper_error"]
_PANEL_INCHES, _MOST_ACROSS = (3.2, 2.5), 4
_TEXT_WIDTH = 80
_NEGLIGIBLE_P = 1e-16  # below which a bound will do


@dataclass
class Live:
    """What a fit has until it is saved or pickled: its requests by name, and a way to answer `further` ones."""

    requests: dict[str, Request]
    further: Callable[[Request], IntegratedLikelihood]
    changed_data: Callable[[], list[str]]


class ModelFit(Mapping[str, IntegratedLikelihood]):
    """The likelihood curves of many quantities, by name, as in ``fit["b[2]"]``; made by `fit_model`.

    Attributes
    ----------
    findings : tuple of Finding
        The reasons to doubt any of the curves. Each curve also has those that bear on it.
    """

    def __init__(
        self,
        names: list[str],
        curves: dict[str, IntegratedLikelihood],
        trace: Trace | Callable[[], Trace],
        findings: Iterable[Finding],
        potentials: Potentials,
        live: Live | None = None,
    ) -> None:
        self._trace, self.findings = trace, tuple(findings)
        self._names, self._curves, self._potentials, self._live = names, curves, potentials, live

    @cached_property
    def trace(self) -> Trace:
        """Draws of the posterior, under the model's own prior. Laplace's route makes them when they are first used."""
        return self._trace() if callable(self._trace) else self._trace

    def __getitem__(self, name: str) -> IntegratedLikelihood:
        if (key := self._key(name)) not in self._curves:
            reason = "failed; see findings" if key else "was not fitted. For another quantity, use curve()"
            raise KeyError(f"{name!r} {reason}. The fit has curves of {list(self)}.")
        return with_origin(self._curves[key], self._origin_of(key))

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_live": None, "_trace": None, "trace": self.trace}

    @property
    def simulations(self) -> pd.DataFrame | None:
        """Every simulation's parameters and summaries, which ``simulations=`` takes. Only the emulator keeps them."""
        dataset = None if callable(self._trace) else group(self.trace, "simulations")
        return None if dataset is None else as_frame(dataset)

    def curve(self, var: Any, *, bounds: Any = None, model: Model | None = None) -> IntegratedLikelihood:
        """Return the curve of any quantity, with no new simulations or sampling.

        Parameters
        ----------
        var : str or callable
            One quantity, as for `integrated_likelihood`.
        bounds : (low, high), optional
            Its limits.
        model : pymc.Model or bambi.Model, optional
            For a fit that has been loaded, whose new curves are made from its trace. Without the model their prior
            comes from stored draws, which is rougher, and impossible if it is improper or has constraints.

        Returns
        -------
        IntegratedLikelihood
        """
        if isinstance(var, list | tuple) and len(var) > 1:
            raise ValueError(
                "curve takes one quantity. For an interval for each, call it once for each. For their joint region, "
                "use integrated_likelihood(fit, [a, b])."
            )
        (var,), live = as_list(var, 1), self._live
        if bounds is None and (key := self._key(var)) in self._curves:
            return self[key]
        with reporting():
            if any(provenance_of(one).calibration for one in self._curves.values()):
                report(
                    "not_calibrated",
                    "Only the quantities that were fitted are calibrated, so this curve's intervals and p-values use "
                    "χ². To calibrate it, add it to var_names.",
                )
            if live is not None and not live.changed_data():
                first = next(iter(live.requests.values()))
                request = replace(first, var=var, quantities=first.reader.quantities(var), bounds=bounds)
                with (
                    suppress(NotAGraphError, UnsuitableError),
                    advising(FROM_MODEL if first.table is None else FROM_TABLE),
                ):
                    curve = reported(live.further(request))
                    return with_origin(curve, replace(self._origin_of(var), bounds=bounds))
            model = current_model(model or self._origin_of(var).model)
            if model is None and group(self.trace, "prior") is None:
                raise ValueError(
                    "A new curve of this fit needs its model, as the prior is improper, large or constrained. Pass "
                    "model=, with the data that it was fitted to."
                )
            return integrated_likelihood(self, var, model=model, bounds=bounds)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each quantity's peak and interval, with their Monte Carlo errors.

        Parameters
        ----------
        level : float
            The confidence level of each interval, by itself.

        Returns
        -------
        DataFrame
            A row for each name. Columns ``mle``, ``lower`` and ``upper``, and the same with ``_error``. An end that
            is open is NaN. A model with a density also has the `p_value` of 0, which is NaN if the curve does not
            reach that, unless it is known to be under 10⁻¹⁶. With random effects, ``flat_mle`` is where the peak
            would be under flat priors on the other coefficients.
        """
        table = pd.DataFrame(np.nan, self._names, _COLUMNS)
        with reporting():
            for name, curve in self._curves.items():
                own = curve.summary(level)
                table.loc[name, _COLUMNS] = [*own["estimate"], *own["mc_error"]]
                made = provenance_of(curve)
                if made.route in ("laplace", "importance", "nuts"):
                    table.loc[name, "p_value"] = _p_value_of_zero(curve)
                if made.route == "laplace":
                    table.loc[name, "flat_mle"] = np.nan if made.flat_mle is None else made.flat_mle
        return table.rename(index=as_text)

    def plot(self, var_names: Any = None, *, axes: Any = None, **options: Any) -> np.ndarray:
        """Draw each curve in a panel of its own.

        Parameters
        ----------
        var_names : str or list of str, optional
            The curves to draw. A variable stands for all its elements. The default is all.
        axes : array of matplotlib Axes, optional
            Where to draw, one for each curve. By default a new figure is made.
        **options
            Passed to `plot_curves`.

        Returns
        -------
        ndarray of Axes
        """
        wanted = list(self) if var_names is None else np.atleast_1d(var_names).tolist()
        elements = [[name for name in self if name.startswith(f"{one}[")] or [one] for one in wanted]
        curves = [self[name] for names in elements for name in names]
        own_figure = axes is None
        axes = _panels(len(curves)) if own_figure else np.ravel(axes)
        if len(axes) < len(curves):
            raise ValueError(
                f"axes has {len(axes)} panels, and there are {len(curves)} curves. Pass one for each."
            )
        for ax, curve in zip(axes, curves, strict=False):
            curve.plot(ax, **options)
            if own_figure:
                ax.figure.supylabel(ax.get_ylabel(), fontsize="medium")
                ax.set_ylabel("")
        return axes

    def to_netcdf(self, path: Path) -> None:
        """Save the curves, the trace, the simulations and the findings to a file that `from_netcdf` reads.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        """
        attrs = {storage.FIT_KEY: FORMAT.version, "findings": to_json(self.findings)}
        attrs |= {"names": json.dumps(self._names), "potentials": json.dumps(self._potentials, default=dict)}
        groups = {
            f"curves/{self._names.index(name)}": curve.to_dataset() for name, curve in self._curves.items()
        }
        groups |= {f"trace/{name}": storage.escaped(one) for name, one in groups_of(self.trace).items()}
        if self.trace is not None:
            groups["trace"] = storage.escaped(xr.Dataset(attrs=self.trace.attrs))
        with replacing(pathlib.Path(path).expanduser()) as partial:
            xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | groups).to_netcdf(
                partial, engine="h5netcdf"
            )

    @classmethod
    def from_netcdf(cls, path: Path) -> "ModelFit":
        """Load a fit that `to_netcdf` saved.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        ModelFit
        """
        with xr.open_datatree(os.path.expanduser(path), engine="h5netcdf") as tree:
            if storage.FIT_KEY not in tree.attrs:
                raise ValueError(
                    f"{path} does not hold a fit. For a single curve use IntegratedLikelihood.from_netcdf, and for a "
                    "trace arviz.from_netcdf."
                )
            tree = FORMAT.migrate(tree.load(), tree.attrs[storage.FIT_KEY], str(path))
        names, potentials = json.loads(tree.attrs["names"]), json.loads(tree.attrs["potentials"])
        stored = groups_of(tree["curves"])
        curves = {
            name: from_dataset(stored[str(i)], path) for i, name in enumerate(names) if str(i) in stored
        }
        groups = {name: storage.unescaped(one) for name, one in groups_of(tree.get("trace")).items()}
        trace = make_trace(groups) if groups else None
        if trace is not None:
            trace.attrs = dict(tree["trace"].attrs)
        return cls(names, curves, trace, from_json(tree.attrs["findings"]), potentials)

    def _key(self, var: Any) -> str:
        """Return the name under which a quantity was fitted, however it is spelled; empty if it was not."""
        if not isinstance(var, str):
            requests = self._live.requests if self._live else {}
            return next((name for name, request in requests.items() if request.var is var), "")
        if var in self._names:
            return var
        return next((name for name in self._names if self._place(name) == self._place(var)), "")

    def _place(self, name: str) -> Any:
        with suppress(ValueError):
            if (posterior := group(self.trace, "posterior")) is not None:
                return locate(posterior, name, "the trace")
        return name

    def _origin_of(self, var: Any) -> Origin:
        """Return what a check needs for this quantity."""
        live = self._live
        if live is None or live.changed_data():
            return Origin(lambda: self.trace, None, var, None, self._potentials)
        model, own = next(iter(live.requests.values())).reader.given, live.requests.get(self._key(var))
        return Origin(
            lambda: self.trace, model, own.var if own else var, own and own.bounds, self._potentials
        )

    def _shown(self) -> tuple[str, pd.DataFrame, list[str]]:
        with silenced():  # the findings are listed
            table = self.summary()
        routes = " and ".join(dict.fromkeys(str(provenance_of(one).route) for one in self._curves.values()))
        calibrated = "calibrated " * all(provenance_of(one).calibration for one in self._curves.values())
        doubts = [f"{one.severity} [{one.code}] {one.message}" for one in worst_first(self.findings)]
        if (
            "p_value" in table
        ):  # the errors would not fit beside it, and are seldom as large as a printed digit
            table["mc_error"] = table[_COLUMNS[3:]].max(axis=1)
            table = table.drop(columns=_COLUMNS[3:])
        return f"Integrated likelihoods by {routes}, with {calibrated}95% intervals", table, doubts

    def __repr__(self) -> str:
        title, table, doubts = self._shown()
        text = table.to_string(formatters=_formatters())
        return "\n".join(
            [title, text, *(textwrap.fill(one, _TEXT_WIDTH, subsequent_indent="  ") for one in doubts)]
        )

    def _repr_html_(self) -> str:
        title, table, doubts = self._shown()
        lines = "".join(f"<p>{escape(one)}</p>" for one in doubts)
        return f"<p>{escape(title)}</p>{table.to_html(formatters=_formatters())}{lines}"


def _p_value_of_zero(curve: IntegratedLikelihood) -> float:
    if not curve.bounds[0] <= 0 <= curve.bounds[1]:
        return np.nan
    with silenced():
        p = float(curve.p_value(0))
        is_bound = any(one.code == "p_value_bound" for one in found_so_far())
    return np.nan if is_bound and p > _NEGLIGIBLE_P else p


def _formatters() -> dict[Any, Any]:
    own = {
        name: ("{:.2g}" if name.endswith("error") else "{:.5g}").format
        for name in [*_COLUMNS, "flat_mle", "mc_error"]
    }
    return own | {"p_value": lambda p: f"<{_NEGLIGIBLE_P:g}" if p < _NEGLIGIBLE_P else f"{p:.2g}"}


def _panels(n: int) -> np.ndarray:
    import matplotlib.pyplot as plt  # here, as it is slow to load

    rows = math.ceil(n / _MOST_ACROSS)
    across = math.ceil(n / rows)
    size = across * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.5
    axes = plt.subplots(rows, across, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in axes[n:]:
        spare.remove()
    return axes[:n]
