"""A hub's ``tasks.json``, in versions 2 to 6 of the hubverse's schema. Only what bears on a submission is kept."""

import json
import re
from itertools import islice, product
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat, ValidationError

from rtjax.errors import InputError

NA = "NA"
"""The cell of a task id, or an output type id, that does not apply."""
HORIZON = "horizon"

_END_DATES = ("target_end_date", "target_date")
_START_DATES = ("reference_date", "origin_date", "forecast_date")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_MOST_TARGETS = 1000
_WHERE = "Give the file hub-config/tasks.json of the hub's repository, unchanged."

_Parsed = TypeVar("_Parsed", bound=BaseModel)
_Cell = Annotated[
    int | FiniteFloat | str, BeforeValidator(lambda v: int(v) if isinstance(v, float) and v.is_integer() else v)
]
_Listed = Annotated[tuple[_Cell, ...], BeforeValidator(lambda given: () if given is None else given)]


class Values(BaseModel):
    """What one column may hold."""

    required: _Listed = ()
    optional: _Listed = ()

    @property
    def demanded(self) -> list[str]:
        return [str(value) for value in self.required]

    @property
    def allowed(self) -> list[str]:
        return list(dict.fromkeys(str(value) for value in (*self.required, *self.optional))) or [NA]

    @property
    def are_dates(self) -> bool:
        return all(_ISO_DATE.fullmatch(value) for value in self.allowed)


class ValueRule(BaseModel):
    type: Literal["double", "integer", "character"] = "double"
    minimum: float = float("-inf")
    maximum: float = float("inf")


class SampleRule(BaseModel):
    is_required: bool = False
    type: Literal["character", "integer"] = "integer"
    max_length: int | None = None
    min_samples_per_task: int = Field(ge=1)
    max_samples_per_task: int = Field(ge=1)
    compound_taskid_set: tuple[str, ...] | None = None
    """The task ids that stay the same within one sample."""


class OutputType(BaseModel):
    """One way to state a forecast, such as by quantiles."""

    output_type_id: Values = Values()
    output_type_id_params: SampleRule | None = None
    is_required: bool | None = None
    value: ValueRule

    @property
    def demanded(self) -> bool:
        """Before version 4, a type was required if any of its ids was."""
        if self.is_required is not None:
            return self.is_required
        samples = self.output_type_id_params
        return bool(self.output_type_id.required) if samples is None else samples.is_required


class Target(BaseModel):
    """A quantity that the hub wants forecast."""

    target_id: str
    target_name: str = ""
    target_units: str = ""
    target_type: str = "continuous"
    target_keys: dict[str, str] | None = None
    is_step_ahead: bool = False
    time_unit: str | None = None


def _one_for_each_key(metadata: Any) -> Any:
    """Up to version 3, the value of a target key could be a list. Each of several values is a target of its own."""
    if not isinstance(metadata, list):
        return metadata
    found = []
    for target in metadata:
        if not (isinstance(target, dict) and isinstance(keys := target.get("target_keys"), dict)):
            found.append(target)
            continue
        lists = {name: list(map(str, given if isinstance(given, list) else [given])) for name, given in keys.items()}
        for values in islice(product(*lists.values()), _MOST_TARGETS):
            own = dict(zip(lists, values, strict=True))
            varying = " ".join(value for name, value in own.items() if len(lists[name]) > 1)
            found.append(target | {"target_keys": own} | ({"target_id": varying} if varying else {}))
    return found


class ModelTask(BaseModel):
    """Targets that share their task ids and output types."""

    task_ids: dict[str, Values]
    output_type: dict[str, OutputType]
    target_metadata: Annotated[list[Target], BeforeValidator(_one_for_each_key)]

    @property
    def end_column(self) -> str | None:
        """The task id that holds a target's last day."""
        return next((name for name in _END_DATES if name in self.task_ids and self.task_ids[name].are_dates), None)

    @property
    def horizons(self) -> list[int]:
        listed = self.task_ids.get(HORIZON, Values()).allowed
        return sorted(int(value) for value in listed if re.fullmatch(r"-?\d{1,4}", value))

    def compound_ids(self, rule: SampleRule) -> list[str]:
        """The task ids that stay the same within a sample. If the hub does not say, a sample is one trajectory."""
        if rule.compound_taskid_set is not None:
            return [name for name in self.task_ids if name in rule.compound_taskid_set]
        return [name for name in self.task_ids if name not in (HORIZON, self.end_column)]


class Window(BaseModel):
    """When a round takes submissions."""

    relative_to: str | None = None
    end: int | str | None = None
    """The last day: a date, or the days after the date in the task id ``relative_to``."""


class Round(BaseModel):
    """Submissions that follow the same rules: those of one date, or of many."""

    model_config = ConfigDict(protected_namespaces=())

    round_id_from_variable: bool
    round_id: str
    model_tasks: list[ModelTask] = Field(min_length=1)
    file_format: list[str] | None = None
    submissions_due: Window | None = None
    derived_task_ids: list[str] | None = None
    """Those that follow from others. If the round does not say, they are the whole file's."""

    @property
    def task_ids(self) -> list[str]:
        return list(dict.fromkeys(name for task in self.model_tasks for name in task.task_ids))

    @property
    def date_column(self) -> str | None:
        """The task id that holds the date from which horizons count."""
        names = (self.round_id,) if self.round_id_from_variable else _START_DATES
        return next((name for name in names if name in self.task_ids), None)

    @property
    def dates(self) -> list[str]:
        column = self.date_column
        listed = [v for task in self.model_tasks if column in task.task_ids for v in task.task_ids[column].allowed]
        return sorted({value for value in listed or [self.round_id] if _ISO_DATE.fullmatch(value)})


class Tasks(BaseModel):
    """The whole file."""

    rounds: list[Round] = Field(min_length=1)
    output_type_id_datatype: str = "auto"
    derived_task_ids: list[str] | None = None
    file_format: list[str] = ["csv"]
    """From ``admin.json``, if that lies beside the file."""


class _Admin(BaseModel):
    file_format: list[str] = ["csv"]


def read_tasks(path: Path) -> Tasks:
    """From the file itself, or from a hub's folder."""
    if path.is_dir():
        path = path / "tasks.json" if (path / "tasks.json").exists() else path / "hub-config" / "tasks.json"
    tasks = _read(path, Tasks)
    if (admin := path.with_name("admin.json")).is_file():
        tasks.file_format = _read(admin, _Admin).file_format
    for each in tasks.rounds:
        each.derived_task_ids = tasks.derived_task_ids if each.derived_task_ids is None else each.derived_task_ids
    if not any(each.dates for each in tasks.rounds):
        raise InputError(f"{path} gives no round a date like 2024-03-31, from which its horizons could count. {_WHERE}")
    return tasks


def _read(path: Path, layout: type[_Parsed]) -> _Parsed:
    try:
        return layout.model_validate(json.loads(path.read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {_WHERE}") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"]).lstrip(".")
        raise InputError(
            f"{path} is not laid out as a hub's configuration is, at {place or 'its top'}: {first['msg']}. {_WHERE}"
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error!s:.200}. {_WHERE}") from None
