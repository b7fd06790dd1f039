"""Everything about a fit but its data, merged from a run file, flags and objects."""

import dataclasses
import inspect
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rtjax.contracts.components import TwoForms
from rtjax.core import devices, registry
from rtjax.core.settings import Settings, build, relative_to, to_plain
from rtjax.data.observations import Observations
from rtjax.data.options import ReadOptions
from rtjax.epidemiology import diseases
from rtjax.errors import InputError, Notice
from rtjax.planning.presets import missing_times
from rtjax.planning.run_files import TABLES, RunFile, read_run_file

if TYPE_CHECKING:
    from rtjax.statespace.protocol import Problem

DEFAULT_MODEL = "renewal"
DEFAULT_HORIZON = 14
MOST_HORIZON = 365
MOST_SEED = 2**32 - 1
MOST_TITLE = 200

_FOUR_FUNCTIONS = ("prior", "initial", "transition", "observe")


@dataclass(frozen=True)
class Plan:
    """Checked settings. ``engine`` is ``None`` for a baseline."""

    model: Any
    engine: Any
    reading: ReadOptions
    horizon: int = DEFAULT_HORIZON
    seed: int = 0
    device: str | None = None
    notices: tuple[Notice, ...] = ()
    weekly: bool = False
    """Whether forecasts are exported and scored as totals of weeks, Sunday to Saturday."""
    priors: dict[str, Any] = dataclasses.field(default_factory=dict)
    """By parameter: what replaces the model's own prior."""
    disease: str | None = None
    title: str | None = None

    def bind(self, observations: Observations) -> "Problem":
        """The model, with its priors replaced, bound to the data."""
        if isinstance(self.model, TwoForms) and (engine := registry.name_of(self.engine)) in registry.ENGINES:
            problem = self.model.bind_for(engine, observations, self.horizon)
        else:
            problem = self.model.bind(observations, self.horizon)
        if not self.priors:
            return problem
        from rtjax.statespace.replacing import with_priors

        return with_priors(problem, self.priors)

    def to_plain(self) -> dict[str, object]:
        """JSON values, laid out as a run file is."""
        return {
            "model": _plain(unwrapped(self.model)),
            "engine": None if self.engine is None else _plain(self.engine),
            "data": to_plain(self.reading),
            "horizon": self.horizon,
            "seed": self.seed,
            "weekly": self.weekly,
        } | _given(priors=to_plain(self.priors) or None, disease=self.disease, title=self.title)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Plan":
        model, engine = dict(plain["model"]), dict(plain["engine"] or {})
        if not engine and "weights" in model:
            raise InputError("This is an average of fits, and has no model of its own. Ask each of those.")
        if model["name"] not in registry.MODELS | registry.BASELINES:
            raise InputError(
                f"This fit is of your own model, {model['name']}, and a saved fit holds no code. Fit it in Python, and "
                "ask the result of rtjax.fit in the same program."
            )
        return cls(
            build(registry.model_class(model.pop("name")), model),
            build(registry.engine_class(engine.pop("name")), engine) if engine else None,
            build(ReadOptions, plain["data"]),
            plain["horizon"],
            plain["seed"],
            weekly=plain["weekly"],
            priors=_priors(plain.get("priors", {})),
            disease=plain.get("disease"),
            title=plain.get("title"),
        )


def make_plan(
    model: Any = None,
    *,
    engine: Any = None,
    config: str | os.PathLike[str] | None = None,
    settings: Mapping[str, object] | None = None,
    priors: Mapping[str, Any] | None = None,
    generation_time: object = None,
    delay: object = None,
    clean: bool | None = None,
    horizon: int | None = None,
    seed: int | None = None,
    weekly: bool | None = None,
    device: str | None = None,
    disease: str | None = None,
    title: str | None = None,
    **reading: Any,
) -> Plan:
    """Lay the arguments of ``rtjax.fit`` over the run file. ``None`` means not given."""
    file = RunFile() if config is None else read_run_file(config)
    given = by_table({**(settings or {}), **_given(generation_time=generation_time, delay=delay, clean=clean)})
    if config is not None:
        given |= {table: _from_working_folder(given[table]) for table in ("model", "engine")}
    devices.check_kind(device)
    if not isinstance(weekly := _first(weekly, file.weekly, False), bool):
        raise InputError(f"weekly cannot be {weekly!r:.40}. Give true or false.")
    title = file.title if title is None else title
    if title is not None and not (isinstance(title, str) and len(title := " ".join(title.split())) <= MOST_TITLE):
        raise InputError(f"title cannot be {title!r:.40}. Give text of up to {MOST_TITLE} characters.")
    unused: list[str] = []
    known = None if (named := _first(disease, file.disease, False)) is False else diseases.find(named)
    table = _underscored(file.model)
    if disease is not None:  # as any flag does, it overrides the run file
        table = {key: value for key, value in table.items() if not key.startswith("generation_time")}
    given["model"], assumed = _times(known, model, table, given["model"])
    with relative_to(file.folder):
        model = _model(model, table, given["model"], unused)
        engine = _engine(model, engine, file, given["engine"], unused)
    message = f"The run file is for another model or engine, so these were not used: {', '.join(unused)}."
    if not isinstance(priors, Mapping | None):
        raise InputError('Give priors by name, as in priors={"rt_amplitude": "lognormal:0.1,0.05"}.')
    priors = _priors({**file.priors, **given["priors"], **(priors or {})})
    if priors and engine is None:
        raise InputError(f"{registry.name_of(model)} is a baseline, and has no priors to replace. Leave them out.")
    options = _reading(file, given["data"], reading)
    if options.columns:
        model = model.for_columns(options.columns) if _has(model, "for_columns") else model
        options.check_columns(model.needs)
    return Plan(
        model,
        engine,
        options,
        whole_number("horizon", _first(horizon, file.horizon, DEFAULT_HORIZON), 0, MOST_HORIZON),
        whole_number("seed", _first(seed, file.seed, 0), 0, MOST_SEED),
        device,
        (*assumed, *[Notice("unused-settings", message, "note")] * bool(unused)),
        weekly,
        priors,
        known.name if known else None,
        title or None,
    )


def read_options(**arguments: Any) -> ReadOptions:
    """Only the read options among the arguments of ``make_plan``: a batch needs them before it has any plan."""
    config, named = arguments.get("config"), inspect.signature(make_plan).parameters
    file = RunFile() if config is None else read_run_file(config)
    keywords = {key: value for key, value in arguments.items() if key not in named}
    return _reading(file, by_table(arguments.get("settings") or {})["data"], keywords)


def by_table(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Keys as typed after ``--set``, such as ``engine.particles``, as the nested tables of a run file."""
    tables: dict[str, Any] = {table: {} for table in TABLES}
    for key, value in settings.items():
        path = str(key).strip().split(".")
        if len(path) == 1 and path[0] in ("horizon", "seed", "weekly", "model", "engine"):
            raise InputError(f"{key} is not a setting of the model. Give it as --{key} (in Python, {key}=).")
        if len(path) == 1 or path[0] not in TABLES:
            path.insert(0, "model")
        path[1] = path[1].replace("-", "_")
        for part in reversed(path):
            value = {part: value}
        tables = _merged(tables, value)
    return tables


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Check an argument that is not a field of any ``Settings``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} cannot be {value!r:.40}. Give a whole number from {least} to {most}.")
    return int(value)


def _priors(given: Mapping[str, object]) -> dict[str, object]:
    if not given:
        return {}
    from rtjax.statespace.replacing import replacement

    return {str(name): replacement(name, value) for name, value in given.items()}


def _reading(file: RunFile, given: dict[str, object], keywords: dict[str, object]) -> ReadOptions:
    return build(ReadOptions, _merged(_underscored(file.data), _merged(given, _given(**keywords))))


def _times(
    disease: diseases.Disease | None, choice: Any, table: Mapping[str, Any], given: dict[str, Any]
) -> tuple[dict[str, Any], tuple[Notice, ...]]:
    """The ``given`` settings with the disease's times that they and the run file lack, and a note of those."""
    if disease is None:
        return given, ()
    if not isinstance(choice := _first(choice, table.get("name"), DEFAULT_MODEL), str):
        raise InputError("A model that is an object has its own times. Give the model by name, or leave out disease.")
    times, note = missing_times(disease, choice, _merged(table, given))
    return times | given, (note,)


def _model(choice: Any, table: Mapping[str, Any], given: dict[str, Any], unused: list[str]) -> Any:
    written = _underscored(table)
    named = str(written.pop("name", DEFAULT_MODEL))
    if choice is None or isinstance(choice, str):
        cls = registry.model_class(named if choice is None else choice)
        if choice is not None and choice != named and "name" in table:
            known = {field.name for field in dataclasses.fields(cls)}
            unused += [key for key in written if key not in known]
            written = {key: value for key, value in written.items() if key in known}
        return build(cls, _merged(written, given))
    unused += written
    model = _changed(choice, given)
    if _has(model, "needs") and (_has(model, "bind") or _has(model, "estimate")):
        return model
    if missing := [name for name in _FOUR_FUNCTIONS if not callable(getattr(model, name, None))]:
        raise InputError(
            f"{model!r:.60} is not a model: it has no {', '.join(missing)}. Give a model's name, an object from "
            f"rtjax.models or rtjax.baselines, or your own object with the methods {', '.join(_FOUR_FUNCTIONS)}."
        )
    from rtjax.statespace.custom import Custom

    return Custom(model)


def _engine(model: object, choice: object, file: RunFile, given: dict[str, object], unused: list[str]) -> Any:
    model_name = registry.name_of(unwrapped(model))
    engines: tuple[str, ...] = getattr(model, "engines", ())
    written = _underscored(file.engine)
    named = written.pop("name", None)
    another_model = file.model.get("name", model_name) != model_name
    if named is not None and (choice not in (None, named) or (another_model and named not in engines)):
        unused += [f"engine.{key}" for key in written] if choice is not None else ["[engine]"]
        named, written = None, {}
    if not engines:
        if choice is not None or named or written or given:
            raise InputError(f"{model_name} is a baseline, and needs no engine. Leave out the engine and its settings.")
        return None
    choice = _first(choice, named, _default_engine(model, _merged(written, given)))
    name = choice if isinstance(choice, str) else registry.name_of(choice)
    if name in registry.ENGINES and name not in (*engines, "prior"):
        raise InputError(
            f"The engine {name} cannot fit the model {model_name}. These can: {', '.join(engines)} "
            f"(the default is {engines[0]})."
        )
    if isinstance(model, TwoForms) and model.paper_settings and name in set(registry.ENGINES) - {*model.paper_engines}:
        raise InputError(
            f"Only the paper's form of {model_name} has {', '.join(model.paper_settings)}, and the engine {name} does "
            f"not fit that form. Leave that out, or use the engine {model.paper_engines[0]}."
        )
    if isinstance(choice, str):
        return build(registry.engine_class(choice), _merged(written, given))
    engine = _changed(choice, given)
    if not callable(getattr(engine, "run", None)):
        raise InputError(f"{choice!r:.60} is not an engine. Choose from: {', '.join(engines)}.")
    return engine


def _default_engine(model: Any, settings: Mapping[str, object]) -> str:
    """The model's first engine, unless its own settings or the engine's ``settings`` are for its paper's form."""
    if not isinstance(model, TwoForms):
        return model.engines[0]
    default, paper = model.engines[0], model.paper_engines[0]
    if model.paper_settings:
        return paper
    try:
        build(registry.engine_class(default), settings)
    except InputError:
        known = {field.name for field in dataclasses.fields(registry.engine_class(paper))}
        if model.takes_paper_engine_settings and set(settings) <= known:
            return paper
    return default


def _changed(thing: object, given: dict[str, object]) -> Any:
    """An object that the user made, with further settings laid over its own."""
    if isinstance(thing, type):
        raise InputError(f"{thing.__name__} is a class. Give an object of it: {thing.__name__}(...).")
    if not given:
        return thing
    if not isinstance(thing, Settings):
        raise InputError(f"{type(thing).__name__} has no settings, so {', '.join(given)} cannot be set on it.")
    own = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    return build(type(thing), _merged(own, given))


def _from_working_folder(value: object) -> Any:
    """Files named by flags lie in the working folder, though the run file's are looked for in its own."""
    if isinstance(value, dict):
        return {key: _from_working_folder(item) for key, item in value.items()}
    if isinstance(value, str | os.PathLike) and os.path.splitext(value)[1] and os.path.isfile(value):
        return os.path.abspath(value)
    return value


def _merged(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    for key, value in over.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if both else value
    return merged


def _plain(thing: object) -> dict[str, object]:
    settings = to_plain(thing) if dataclasses.is_dataclass(thing) else {}
    return {"name": registry.name_of(thing)} | {key: value for key, value in settings.items() if key != "name"}


def unwrapped(model: Any) -> Any:
    """The user's own object, out of its ``Custom``. Naming that class here would import JAX for baselines too."""
    return model.model if type(model).__module__ == "rtjax.statespace.custom" else model


def _has(thing: object, name: str) -> bool:
    return hasattr(type(thing), name) or name in getattr(thing, "__dict__", ())


def _underscored(table: Mapping[str, object]) -> dict[str, object]:
    return {key.replace("-", "_"): value for key, value in table.items()}


def _given(**values: object) -> dict[str, object]:
    return {key: value for key, value in values.items() if value is not None}


def _first(*values: object) -> Any:
    return next(value for value in values if value is not None)
