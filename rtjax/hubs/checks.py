"""Whether a table keeps a hub's rules. It is judged as it stands, whatever made it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rtjax.hubs.outputs import SAMPLE
from rtjax.hubs.tasks import HORIZON, NA, ModelTask, OutputType, Round, SampleRule

OUTPUT_COLUMNS = ["output_type", "output_type_id", "value"]


def faults(table: pd.DataFrame, rules: Round) -> Iterator[str]:
    """Each rule that the table breaks, in words. Its cells are text, but for ``value``."""
    columns = [*rules.task_ids, *OUTPUT_COLUMNS]
    if sorted(table.columns) != sorted(columns):
        yield f"the columns must be {', '.join(columns)}"
        return
    if rules.date_column is not None and table[rules.date_column].nunique() > 1:
        yield f"a file can have only one {rules.date_column}"
    if (twice := table.duplicated(columns[:-1])).any():
        yield f"there are two rows for {_described(table[twice], columns[:-1])}"
    placed = np.zeros(len(table), bool)
    for task in rules.model_tasks:
        own = table["output_type"].isin(list(task.output_type))
        for name in rules.task_ids:
            own &= table[name].isin(task.task_ids[name].allowed if name in task.task_ids else [NA])
        placed |= own.to_numpy()
        yield from _of_task(table[own], task, rules) if own.any() else _if_left_out(task, table, rules)
    if not placed.all():
        yield f"it has no task with {_described(table[~placed], columns[:-2])}"


def _if_left_out(task: ModelTask, table: pd.DataFrame, rules: Round) -> Iterator[str]:
    """A task is required only if each task id that is not derived has required values. The round's date is given."""
    dated = rules.date_column
    is_open = dated not in task.task_ids or table[dated].isin(task.task_ids[dated].allowed).any()
    chosen = [task.task_ids[name] for name in _free_ids(task, rules) if name != dated]
    all_required = all(values.demanded or values.allowed == [NA] for values in chosen)
    if is_open and all_required and any(rule.demanded for rule in task.output_type.values()):
        for target in task.target_metadata:
            keys = (target.target_keys or {}).items()
            if all(name in task.task_ids and value in task.task_ids[name].demanded for name, value in keys):
                yield f"it requires a forecast of {target.target_id!r} too"


def _free_ids(task: ModelTask, rules: Round) -> list[str]:
    """Those that are not derived. The last day follows from the horizon, whether or not the hub says so."""
    derived = [*(rules.derived_task_ids or ()), task.end_column if task.horizons else None]
    return [name for name in task.task_ids if name not in derived]


def _of_task(rows: pd.DataFrame, task: ModelTask, rules: Round) -> Iterator[str]:
    ids = _free_ids(task, rules)
    demanded = {name: task.task_ids[name].demanded for name in ids if name != rules.date_column}
    demanded["output_type"] = [kind for kind, rule in task.output_type.items() if rule.demanded]
    for name, values in demanded.items():
        others = [other for other in ids if other != name]
        yield from _lacking(rows, name, values, others)
    for kind, rule in task.output_type.items():
        if len(own := rows[rows["output_type"] == kind]):
            yield from _of_values(own, kind, rule)
            if kind == SAMPLE and rule.output_type_id_params is not None:
                yield from _of_samples(own, task, rule.output_type_id_params)
            else:
                yield from _of_ids(own, kind, rule, ids)


def _lacking(rows: pd.DataFrame, name: str, values: list[str], others: list[str]) -> Iterator[str]:
    """Whatever is submitted must come with each required value of a column."""
    if not values:
        return
    present = rows[name].where(rows[name].isin(values))
    counts = present.groupby([rows[other] for other in others] or np.zeros(len(rows))).transform("nunique")
    if len(short := rows[counts < len(set(values))]):
        first = short[(short[others] == short[others].iloc[0]).all(axis=1)]
        absent = [value for value in values if value not in set(first[name])]
        yield f"it requires {name} {', '.join(absent[:8])} too, with {_described(first, others)}"


def _of_values(rows: pd.DataFrame, kind: str, rule: OutputType) -> Iterator[str]:
    value, limits = rows["value"].to_numpy(float), rule.value
    for wrong, wanted in (
        (~np.isfinite(value), "a finite number"),
        ((value < limits.minimum) | (value > limits.maximum), f"from {limits.minimum:g} to {limits.maximum:g}"),
        ((limits.type == "integer") & ((value != np.round(value)) | (np.abs(value) >= 2**31)), "a 32-bit integer"),
    ):
        if wrong.any():
            where = _described(rows[wrong], list(rows.columns.drop(OUTPUT_COLUMNS)))
            yield f"a {kind} must be {wanted}, and is {value[wrong][0]:g} for {where}"
            return


def _of_ids(rows: pd.DataFrame, kind: str, rule: OutputType, ids: list[str]) -> Iterator[str]:
    if unknown := sorted(set(rows["output_type_id"]) - set(rule.output_type_id.allowed)):
        yield f"it takes no {kind} {unknown[0]}"
        return
    yield from _lacking(rows, "output_type_id", rule.output_type_id.demanded, ids)
    if kind in ("quantile", "cdf"):
        ordered = rows.iloc[np.argsort(pd.to_numeric(rows["output_type_id"], errors="coerce"), kind="stable")]
        if (falls := ordered.groupby(ids)["value"].diff() < 0).any():
            yield f"the values of a {kind} must not fall, as they do for {_described(ordered[falls], ids)}"


def _of_samples(rows: pd.DataFrame, task: ModelTask, rule: SampleRule) -> Iterator[str]:
    labels, compound = rows["output_type_id"], task.compound_ids(rule)
    if rule.type == "integer" and not labels.str.fullmatch(r"\d+").all():
        yield "samples must be numbered"
    if rule.max_length is not None and labels.str.len().max() > rule.max_length:
        yield f"a sample's name can have at most {rule.max_length} characters"
    counts = rows.groupby(list(task.task_ids)).size()
    if not counts.between(rule.min_samples_per_task, rule.max_samples_per_task).all():
        yield f"it takes {rule.min_samples_per_task} to {rule.max_samples_per_task} samples of each task"
    if compound and (rows.groupby("output_type_id")[compound].nunique() > 1).any(axis=None):
        yield f"a sample must keep to one {' and one '.join(compound)}"
    if spanned := spanned_ids(task, rule):
        sizes = rows.groupby("output_type_id").size()
        if (sizes != len(rows[spanned].drop_duplicates())).any():
            yield f"every sample must cover the same values of {' and '.join(spanned)}"


def spanned_ids(task: ModelTask, rule: SampleRule) -> list[str]:
    """The task ids that vary within a sample."""
    compound = task.compound_ids(rule)
    timing = (HORIZON, task.end_column)
    fixed = {*compound, *(timing if set(timing) & set(compound) else ())}
    return [name for name in task.task_ids if name not in fixed]


def _described(rows: pd.DataFrame, columns: list[str]) -> str:
    return ", ".join(f"{name} {rows[name].iloc[0]}" for name in columns)
