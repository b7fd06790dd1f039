"""The tables of models, baselines and engines, by the names that users type. Classes are imported on first use."""

from importlib import import_module
from typing import Any

from rtjax.errors import InputError, suggest

MODELS = {
    "renewal": "rtjax.models.renewal:Renewal",
    "screening": "rtjax.models.screening:Screening",
    "sir": "rtjax.models.seir:SIR",
    "seir": "rtjax.models.seir:SEIR",
    "switching-sir": "rtjax.models.switching_sir:SwitchingSIR",
    "sird": "rtjax.models.sird:SIRD",
    "hawkes": "rtjax.models.hawkes:Hawkes",
}

BASELINES = {
    "cori": "rtjax.baselines.cori:Cori",
    "wallinga-teunis": "rtjax.baselines.wallinga_teunis:WallingaTeunis",
    "bettencourt-ribeiro": "rtjax.baselines.bettencourt_ribeiro:BettencourtRibeiro",
    "sir-fit": "rtjax.baselines.curve_fits:SIRFit",
    "gseir-fit": "rtjax.baselines.curve_fits:GSEIRFit",
}

ENGINES = {
    "laplace": "rtjax.inference.laplace:Laplace",
    "nuts": "rtjax.inference.nuts:NUTS",
    "svi": "rtjax.inference.svi:SVI",
    "particle": "rtjax.inference.particle:Particle",
    "pmmh": "rtjax.inference.pmmh:PMMH",
    "kdpf": "rtjax.inference.kdpf:KDPF",
    "ekf": "rtjax.inference.ekf:EKF",
    "mixture": "rtjax.inference.mixture:Mixture",
    "prior": "rtjax.inference.prior:Prior",
}


def model_class(name: str) -> Any:
    """The class of the model or baseline called ``name``."""
    return _find("model", name, MODELS | BASELINES)


def engine_class(name: str) -> Any:
    """The class of the engine called ``name``."""
    return _find("engine", name, ENGINES)


def name_of(thing: object) -> str:
    """The name that users type for a model, baseline or engine; for a user's own, its class name."""
    cls = type(thing)
    if cls.__module__.startswith("rtjax."):
        for name, path in (MODELS | BASELINES | ENGINES).items():
            if _class_name(path) == cls.__name__:
                return name
    return cls.__name__


def class_names(table: dict[str, str]) -> list[str]:
    """The class names in one of the tables, for a package's ``__all__``."""
    return [_class_name(path) for path in table.values()]


def by_class_name(table: dict[str, str], package: str, class_name: str) -> Any:
    """Serves a package's ``__getattr__``, so that ``rtjax.models.Renewal`` needs no second table."""
    for path in table.values():
        if _class_name(path) == class_name:
            return _load(path)
    raise AttributeError(f"module {package!r} has no attribute {class_name!r}")


def _class_name(path: str) -> str:
    return path.partition(":")[2]


def _load(path: str) -> Any:
    return getattr(import_module(path.partition(":")[0]), _class_name(path))


def _find(kind: str, name: str, table: dict[str, str]) -> Any:
    if kind == "model" and ".py:" in name:
        raise InputError(
            f"{name} names code. Only the flag --model on the command line imports any: a run file never does. In "
            "Python, import the class and give an object of it."
        )
    if name not in table:
        raise InputError(f"There is no {kind} called {name!r}. {suggest(name, table)}")
    return _load(table[name])
