"""A fit as the installed ArviZ takes it: ``InferenceData`` up to 0.23, and a ``DataTree`` from 1.0."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rtjax.contracts.posterior import Scored
from rtjax.errors import InputError
from rtjax.results.draws import data_tree, stored_name
from rtjax.results.estimates import group_labels
from rtjax.results.record import Record
from rtjax.results.text import date_label

_AS_PRIOR = {"posterior": "prior", "posterior_predictive": "prior_predictive"}


def to_arviz(record: Record, prior: Record | None, log_priors: Mapping[str, np.ndarray]) -> Any:
    groups, densities = _groups(record), {}
    for name, logs in log_priors.items():
        like = groups["posterior"][stored_name(name, record)]
        densities[like.name] = xr.DataArray(logs, {dim: like[dim] for dim in like.dims[: logs.ndim]})
    groups |= {"log_prior": xr.Dataset(densities)} if densities else {}
    if prior is not None:
        if not prior.is_prior or record.is_prior:
            raise InputError('Call this on a fit of the data, and give as prior one made with engine="prior".')
        if prior.observations.digest() != record.observations.digest():
            raise InputError("The prior was drawn for other data or dates. Give both fits the same data and options.")
        groups |= {name: data for name, data in _groups(prior).items() if name in _AS_PRIOR.values()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.x on import
        import arviz
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def _groups(record: Record) -> dict[str, xr.Dataset]:
    """The data, their predictions and their log densities have the same rows, and no gaps."""
    tree = {name: node.to_dataset() for name, node in data_tree(record).children.items()}
    predicted, last = (
        tree.get("posterior_predictive", xr.Dataset()),
        record.calendar.dates(record.observations.last_day),
    )
    names = record.posterior.scored or [name for name in tree["observed_data"] if tree["observed_data"][name].count()]
    rows = {str(name): _rows(record, str(name), tree["observed_data"], predicted) for name in names}
    first = next(iter(rows.values()))["observed_data"]
    groups: dict[str, dict[Any, xr.DataArray]] = {}
    for name, parts in rows.items():
        own = parts["observed_data"]
        for group, values in parts.items():
            renamed = {
                d: f"{name}_{d}" for d in values.dims if d in own.dims and not own[d].equals(first.coords.get(d, first))
            }
            groups.setdefault(group, {})[name] = values.rename(renamed)
    found = {name: xr.Dataset(arrays) for name, arrays in groups.items()}
    found["posterior"] = _valued(tree.get("posterior", xr.Dataset()))
    if len(predicted) and not record.is_prior:
        found["predictions"] = _valued(predicted.sel(date=predicted["date"] > last))
    found["sample_stats"] = tree.get("sample_stats", xr.Dataset())
    return {_AS_PRIOR.get(name, name) if record.is_prior else name: data for name, data in found.items() if len(data)}


def _rows(record: Record, name: str, observed: xr.Dataset, predicted: xr.Dataset) -> dict[str, xr.DataArray]:
    """By ArviZ's group. Where only some groups have a value on some date, dates and groups make one axis, ``row``."""
    rows = _scored(record, record.posterior.scored[name]) if name in record.posterior.scored else {}
    data = rows.get("observed_data", observed.get(name)).dropna("date", how="all")  # type: ignore[union-attr]
    if name in predicted and predicted[name].dims[2:] == data.dims:
        drawn = predicted[name].reindex({dim: data[dim] for dim in data.dims})
        known = drawn.notnull().all(drawn.dims[:2])
        if name not in record.posterior.scored and known.any():
            data = data.where(known).dropna("date", how="all")
        if (known | data.isnull()).all():
            rows["posterior_predictive"] = drawn.sel(date=data["date"])
    rows["observed_data"] = data
    if data.notnull().all():
        return rows
    day, group = np.nonzero(data.notnull().to_numpy())
    dates = [date_label(date, record.calendar.unit) for date in data["date"].values]
    labels = [f"{dates[d]}, {data['group'].values[g]}" for d, g in zip(day, group, strict=True)]
    return {
        key: xr.DataArray(part.values[..., day, group], {**{d: part[d] for d in part.dims[:-2]}, "row": labels})
        for key, part in rows.items()
    }


def _scored(record: Record, scored: Scored) -> dict[str, xr.DataArray]:
    values, logs = scored.values, scored.log_density
    if values[0].size == 1:
        values, logs = values.reshape(-1), logs.reshape(logs.shape[:3])
    coords: dict[str, Any] = {"date": record.calendar.dates(scored.days)}
    coords |= {"group": list(group_labels(record.posterior, values.shape[1]))} if values.ndim > 1 else {}
    by_draw = {"chain": np.arange(logs.shape[0]), "draw": np.arange(logs.shape[1])} | coords
    densities = xr.DataArray(logs, dict(list(by_draw.items())[: logs.ndim]))
    return {"observed_data": xr.DataArray(values, coords), "log_likelihood": densities}


def _valued(draws: xr.Dataset) -> xr.Dataset:
    """Without the dates on which a variable has no value. One that then differs from the rest has its own dates."""
    if "date" not in draws.dims:
        return draws
    draws, arrays = draws.dropna("date", how="all", subset=[name for name in draws if "date" in draws[name].dims]), {}
    for name, values in draws.items():
        own = values.dropna("date", how="all") if "date" in values.dims else values
        if own.size:
            arrays[name] = own if own.shape == values.shape else own.rename(date=f"{name}_date")
    return xr.Dataset(arrays)
