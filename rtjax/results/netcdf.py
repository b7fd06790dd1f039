"""Groups of labelled arrays to and from netCDF-4.

h5netcdf is called directly: xarray's writer imports Dask where that is installed, which takes longer than a fit.
"""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_DAYS = "days since 1970-01-01"


class Array(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray


Groups = dict[str, dict[str, Array]]
"""By the group's path, then by name. An array named after its one dimension is that dimension's coordinate."""


def to_bytes(groups: Groups) -> bytes:
    """A file that xarray and ArviZ open."""
    import h5netcdf
    import h5py

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for path, arrays in groups.items():
            group = file.create_group(path)
            sizes = {dim: n for array in arrays.values() for dim, n in zip(array.dims, array.values.shape, strict=True)}
            group.dimensions = sizes
            for name, (dims, values) in arrays.items():
                stored, attrs = _encoded(values)
                dtype = h5py.string_dtype() if stored.dtype == object else stored.dtype
                variable = group.create_variable(_escaped(name), dims, dtype, data=stored if stored.size else None)
                variable.attrs.update(attrs)
    return buffer.getvalue()


def read(path: Path) -> dict[str, dict[str, np.ndarray]]:
    """The values that ``to_bytes`` wrote, by group and name, in their order."""
    import h5netcdf

    found = {}

    def visit(group: Any) -> None:
        found[group.name.strip("/")] = {_unescaped(name): _decoded(v) for name, v in group.variables.items()}
        for child in group.groups.values():
            visit(child)

    with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
        visit(file)
    return found


def _encoded(values: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    if values.dtype.kind == "M":
        return values.astype("datetime64[D]").astype(np.int64), {"units": _DAYS, "calendar": "proleptic_gregorian"}
    if values.dtype.kind == "b":
        return values.astype(np.int8), {"dtype": "bool"}
    if values.dtype.kind in "OUST":
        return np.array([str(item) for item in values.flat], dtype=object).reshape(values.shape), {}
    return values, {}


def _decoded(variable: Any) -> np.ndarray:
    values = np.asarray(variable[...])
    if variable.attrs.get("units") == _DAYS:
        return values.astype("datetime64[D]").astype("datetime64[ns]")
    if variable.attrs.get("dtype") == "bool":
        return values.astype(bool)
    return values.astype(str) if values.dtype == object else values


def _escaped(name: str) -> str:
    """A slash would start a group."""
    return name.replace("/", "\N{FULLWIDTH SOLIDUS}")


def _unescaped(name: str) -> str:
    return name.replace("\N{FULLWIDTH SOLIDUS}", "/")
