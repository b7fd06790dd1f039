"""Tables whose columns have types, as pandas frames: Parquet, Arrow, Stata and R files, and objects in memory."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rtjax.data.files import limits, time_zones
from rtjax.data.files.containers import choose
from rtjax.errors import InputError, Notice

ROW_NUMBERS = "t"
"""The column that numbers the counts of an array."""


def from_object(source: Any) -> pd.DataFrame:
    """From a pandas, polars or Arrow table, a mapping of columns, a list of records, a Series or an array."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return _from_series(source)
    try:
        if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # a lazy polars frame
            source = source.collect()
        if hasattr(source, "__arrow_c_stream__") and (hasattr(source, "columns") or hasattr(source, "schema")):
            import pyarrow

            return pyarrow.table(source).to_pandas()
        if isinstance(source, Mapping):
            return pd.DataFrame(source) if any(map(np.ndim, source.values())) else _from_series(pd.Series(source))
        if hasattr(source, "to_series") and hasattr(source, "dims"):  # xarray
            return _from_series(source.to_series())
        if isinstance(source, list | tuple) and source and isinstance(source[0], Mapping):
            return pd.DataFrame(source)
        if hasattr(source, "__array__") or (isinstance(source, list | tuple) and len(source) >= limits.LEAST_ROWS):
            array = source if isinstance(source, np.ndarray) else np.asarray(source)
            if array.dtype.names or (array.ndim == 2 and array.shape[1] > 1):
                return pd.DataFrame(array, columns=array.dtype.names or [""] * array.shape[1])
            if array.ndim in (1, 2):
                return _from_series(pd.Series(array.ravel()).infer_objects())
    except (ValueError, TypeError) as error:
        raise InputError(f"The data cannot be read as a table ({error!s:.150}). Give a pandas DataFrame.") from None
    raise InputError(
        f"The data must be a file's path, a DataFrame, a Series or an array of at least {limits.LEAST_ROWS} counts, "
        f"not this {type(source).__name__}."
    )


def from_file(data: bytes, kind: str, name: str, sheet: str | None) -> tuple[pd.DataFrame, list[Notice]]:
    """``kind`` is ``Parquet``, ``Arrow``, ``Stata`` or ``R data``. ``sheet`` chooses among R's data frames."""
    readers: dict[str, Callable[[bytes, str], pd.DataFrame]]
    notices: list[Notice] = []
    r_frame = partial(_r_frame, sheet=sheet, notices=notices)
    readers = {"Parquet": _parquet, "Arrow": _arrow, "Stata": _stata, "R data": r_frame}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about encodings, and R classes that are read as plain data frames
            return readers[kind](data, name), notices[:1]
    except (InputError, MemoryError):
        raise
    except Exception:  # each library has errors of its own
        raise InputError(f"{name} is a damaged {kind} file. Write it again, or save it as CSV.") from None


def r_objects(data: bytes, name: str, notices: list[Notice] | None = None) -> Any:
    """What an uncompressed R file holds. Nothing in it is run. What was assumed is added to ``notices``."""
    import rdata

    def measured(expand: Callable[[Any], Any], state: Any) -> Any:
        limits.check_shape(name, int(state.value[0]), 1)  # R stores 1:1e9 as three numbers
        return expand(state)

    compact = {
        key: partial(measured, expand) if key.startswith(b"compact_") else expand
        for key, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    times = partial(_r_times, notices=[] if notices is None else notices)
    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _r_dates,
        "IDate": _r_dates,
        "POSIXct": times,
    }
    parsed = rdata.parser.parse_data(data, altrep_constructor_dict=compact)
    return rdata.conversion.convert(parsed, constructor_dict=classes, default_encoding="utf-8")


def _from_series(series: pd.Series) -> pd.DataFrame:
    frame = series.to_frame("value" if series.name is None else series.name)
    index = series.index
    if index.names == [None] and pd.api.types.is_numeric_dtype(index) and pd.api.types.is_numeric_dtype(series):
        return frame.set_axis(pd.Index(index + (len(index) > 0 and index[0] == 0), name=ROW_NUMBERS))
    return frame


def _parquet(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    about = file.metadata
    limits.check_shape(name, about.num_rows, about.num_columns)
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    limits.check_bytes(name, size, unpacked=True)
    return file.read().to_pandas()


def _arrow(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow

    if data.startswith(b"ARROW1"):
        file = pyarrow.ipc.open_file(data)
        stream = map(file.get_batch, range(file.num_record_batches))
    else:
        stream = file = pyarrow.ipc.open_stream(data)
    batches, size, rows = [], 0, 0
    for batch in stream:
        size, rows = size + batch.nbytes, rows + batch.num_rows
        limits.check_bytes(name, size, unpacked=True)
        limits.check_shape(name, rows, batch.num_columns)
        batches.append(batch)
    return pyarrow.Table.from_batches(batches, file.schema).to_pandas()


def _stata(data: bytes, name: str) -> pd.DataFrame:
    try:
        return pd.read_stata(io.BytesIO(data))
    except ValueError:  # two values have one label
        return pd.read_stata(io.BytesIO(data), convert_categoricals=False)


def _r_frame(data: bytes, name: str, sheet: str | None, notices: list[Notice]) -> pd.DataFrame:
    found = dict(_frames_in(r_objects(data, name, notices), ""))
    frame = found[choose(list(found), list(found), name, sheet, "object")]
    numbered = all(str(label).isdecimal() for label in frame.index[:100])
    return frame.reset_index(drop=True) if numbered else frame


def _frames_in(thing: object, path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(thing, pd.DataFrame):
        yield path or "data", thing
    elif isinstance(thing, dict):
        for key, item in thing.items():
            yield from _frames_in(item, f"{path}/{key}" if path else str(key))


def _r_dates(days: Any, _: Mapping[str, object]) -> pd.DatetimeIndex:
    return pd.to_datetime(np.ma.filled(np.ma.asarray(days, float), np.nan), unit="D")


def _r_times(seconds: Any, attributes: Mapping[str, Any], notices: list[Notice]) -> pd.DatetimeIndex:
    """In their own time zone, since midnight in Berlin is the day before in UTC."""
    times = pd.to_datetime(np.ma.filled(np.ma.asarray(seconds, float), np.nan), unit="s", utc=True)
    if zone := str(np.ravel(attributes.get("tzone", [""]))[0]):
        return times.tz_convert(zone).tz_localize(None)
    dates, assumed = time_zones.local_dates(times.tz_localize(None))
    notices += assumed
    return dates
