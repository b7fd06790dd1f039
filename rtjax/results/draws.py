"""Draws in ArviZ's layout."""

from typing import TYPE_CHECKING

import numpy as np

from rtjax.data.observations import Observations
from rtjax.data.role_table import VALUE_ROLES
from rtjax.results.estimates import ALL, group_labels
from rtjax.results.netcdf import Array, Groups
from rtjax.results.record import FITTED_DATA, Record

if TYPE_CHECKING:
    import xarray as xr


def home(variable: str, observations: Observations) -> str:
    """The ArviZ group of a variable by day."""
    return "posterior_predictive" if variable in (*VALUE_ROLES, *observations.roles) else "posterior"


def stored_name(name: str, record: Record) -> str:
    """The name of a parameter or matrix in the group ``posterior``, which it shares with variables and dimensions."""
    taken = (*record.posterior.series, "chain", "draw", "date", "group", "from", "to")
    return f"{name}_static" if name in taken else name


def arviz_groups(record: Record) -> Groups:
    """``posterior``, ``posterior_predictive``, ``sample_stats`` and ``observed_data``, where they have anything."""
    posterior = record.posterior
    groups: Groups = {}

    def add(group: str, name: str, draws: np.ndarray, named: dict[str, np.ndarray]) -> None:
        draws = np.asarray(draws)
        coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])} | named
        for axis, size in enumerate(draws.shape[len(coords) :]):
            labels = group_labels(posterior, size, name)
            grouped = labels == posterior.groups and name not in posterior.numbered
            dim = "group" if grouped and "group" not in coords else f"{name}_dim_{axis}"
            coords[dim] = np.array(labels) if set(labels) <= set(posterior.groups) else np.arange(size)
        arrays = groups.setdefault(group, {})
        dims = []
        for dim, labels_ in coords.items():
            # A variable with fewer draws than the others of its group needs dimensions of its own.
            dims.append(f"{name}_{dim}" if dim in arrays and len(arrays[dim].values) != len(labels_) else dim)
            arrays[dims[-1]] = Array((dims[-1],), labels_)
        arrays[name] = Array(tuple(dims), draws)

    for name, draws in posterior.series.items():
        add(home(name, record.observations), name, draws, {"date": record.calendar.dates(posterior.days)})
    for name, draws in posterior.parameters.items():
        add("posterior", stored_name(name, record), draws, {})
    for name, draws in posterior.matrices.items():
        sources, targets = (np.array(group_labels(posterior, size)) for size in draws.shape[2:])
        add("posterior", stored_name(name, record), draws, {"from": sources, "to": targets})
    for name, draws in posterior.sample_stats.items():
        add("sample_stats", name, draws, {})
    return groups | {"observed_data": _observed(record)}


def data_tree(record: Record) -> "xr.DataTree":
    import xarray as xr

    return xr.DataTree.from_dict(
        {
            group: xr.Dataset({name.replace("/", "_"): tuple(array) for name, array in arrays.items()})
            for group, arrays in arviz_groups(record).items()
        }
    )


def observed_values(record: Record, role: str, group: str) -> tuple[np.ndarray, np.ndarray]:
    """The days and values of one role. For ``all`` of stratified data: totals, on the days that every group has."""
    data, fitted = record.observations, record.posterior.tables.get(FITTED_DATA)
    if data.is_sampled(role):
        counts = data.counts(role, group)
        return counts.day, counts.value
    if fitted is not None and role in fitted:
        rows = fitted[fitted[role].notna() & (fitted.get("group", ALL) == group)]
        return rows["day"].to_numpy(int), rows[role].to_numpy(float)
    if role not in data.roles or (group != ALL and group not in data.groups):
        return np.zeros(0, int), np.zeros(0)
    if not data.groups or group in data.groups:
        counts = data.counts(role, group if data.groups else None)
        return counts.day, counts.value
    if role in record.posterior.series and record.posterior.series[role].ndim == 3 and role in record.posterior.scored:
        return record.posterior.scored[role][:2]  # one value for all groups, which their rows may repeat
    parts = [data.counts(role, label) for label in data.groups]
    days, index, number = np.unique(np.concatenate([p.day for p in parts]), return_inverse=True, return_counts=True)
    totals = np.bincount(index, np.concatenate([p.value for p in parts]), len(days))
    return days[number == len(parts)], totals[number == len(parts)]


def _observed(record: Record) -> dict[str, Array]:
    data = record.observations
    stratified = record.posterior.groups or data.groups
    # Sites of wastewater divide only its samples, and not the counts beside them.
    divided = {role: stratified if data.samples is None or data.is_sampled(role) else () for role in data.roles}
    seen = {role: [observed_values(record, role, label) for label in divided[role] or (ALL,)] for role in data.roles}
    days = np.unique(np.concatenate([days for parts in seen.values() for days, _ in parts]))
    arrays = {"date": Array(("date",), record.calendar.dates(days))}
    if stratified:
        arrays["group"] = Array(("group",), np.array(stratified))
    for role, parts in seen.items():
        values = np.full((len(days), len(parts)), np.nan)
        for column, (own_days, own_values) in enumerate(parts):
            values[np.searchsorted(days, own_days), column] = own_values
        arrays[role] = Array(("date", "group"), values) if divided[role] else Array(("date",), values[:, 0])
    return arrays
