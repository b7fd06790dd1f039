"""A checked table as the bytes of a CSV or Parquet file, with the column types that the hub's readers expect."""

from collections.abc import Iterable

import pandas as pd

from rtjax.errors import InputError
from rtjax.hubs.tasks import NA, Round, Tasks, Values
from rtjax.results.text import csv_cell


def format_of(tasks: Tasks, rules: Round) -> str:
    """CSV if the hub takes it, and else Parquet."""
    taken = rules.file_format or tasks.file_format
    if found := [name for name in ("csv", "parquet") if name in taken]:
        return found[0]
    raise InputError(f"The hub takes files only as {', '.join(taken)}. rtjax writes csv and parquet.")


def as_csv(table: pd.DataFrame) -> bytes:
    """The hub takes its codes only as they are, so one that a spreadsheet would run cannot be made harmless."""
    texts = [*table.columns, *(text for name in table.columns.drop("value") for text in table[name].unique())]
    if formulas := [text for text in texts if csv_cell(text) != text]:
        raise InputError(f"The hub's code {formulas[0]!r} would run as a formula in a spreadsheet. Check tasks.json.")
    return table.to_csv(index=False, float_format="%.15g", lineterminator="\n").encode()


def as_parquet(table: pd.DataFrame, tasks: Tasks) -> bytes:
    """A column has the one type that holds its values in all of the hub's rounds."""
    import pyarrow as pa
    from pyarrow import parquet

    every = [task for rules in tasks.rounds for task in rules.model_tasks]
    outputs = [rule for task in every for rule in task.output_type.values()]
    kinds = {name: {_kind(task.task_ids[name]) for task in every if name in task.task_ids} for name in table.columns}
    kinds["output_type_id"] = {
        rule.output_type_id_params.type if rule.output_type_id_params else _kind(rule.output_type_id)
        for rule in outputs
    }
    if tasks.output_type_id_datatype != "auto":
        kinds["output_type_id"] = {tasks.output_type_id_datatype}
    kinds["value"] = {rule.value.type for rule in outputs}
    types = {"character": pa.string(), "double": pa.float64(), "integer": pa.int32(), "Date": pa.date32()}
    columns = {
        name: pa.array(column.mask(column == NA), from_pandas=True).cast(types[_widest(kinds[name])])
        for name, column in table.items()
    }
    parquet.write_table(pa.table(columns), stream := pa.BufferOutputStream())
    return stream.getvalue().to_pybytes()


def _kind(values: Values) -> str:
    if values.allowed == [NA]:
        return ""
    kinds = {int: "integer", float: "double", str: "Date" if values.are_dates else "character"}
    return _widest(kinds[type(value)] for value in (*values.required, *values.optional))


def _widest(kinds: Iterable[str]) -> str:
    found = set(kinds) - {""}
    if found in ({"Date"}, {"integer"}):
        return found.pop()
    return "double" if found and found <= {"double", "integer"} else "character"
