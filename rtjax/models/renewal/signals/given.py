"""The setting ``signals``: objects from Python, or their tables from a run file or a saved fit."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from pydantic import PlainValidator

from rtjax.data.role_table import TABLE
from rtjax.errors import InputError, suggest
from rtjax.models.renewal.signals.base import Signal
from rtjax.models.renewal.signals.counts import Counts, Share, Survey
from rtjax.models.renewal.signals.own import OwnSignal
from rtjax.models.renewal.signals.wastewater import Wastewater

_KINDS: dict[str, Any] = {kind.name: kind for kind in (Counts, Survey, Share, Wastewater)}


def in_order(signals: Iterable[Signal]) -> dict[str, Signal]:
    """By role. Counts come first, since the first of them sets the scale, and the order of giving does not matter."""
    ranks, found = {role: rank for rank, role in enumerate(TABLE)}, {}
    for signal in sorted(signals, key=lambda one: (not one.counts_people, ranks.get(one.role, len(ranks)), one.role)):
        if signal.role in found:
            raise InputError(f"There are two signals for {signal.role}. Give it once: by its delay, or in signals.")
        found[signal.role] = signal
    return found


def _signals(value: object) -> tuple[Signal, ...]:
    if not isinstance(value, list | tuple | None):
        raise ValueError("Give a list of signals")
    return tuple(map(_signal, value or ()))


def _signal(value: object) -> Signal:
    if isinstance(value, Signal):
        return value
    if isinstance(value, str):
        raise InputError("A signal of your own is an object, which only Python can give. No saved fit holds code.")
    if not isinstance(value, Mapping):
        return OwnSignal(value)
    if (kind := _KINDS.get(str(value.get("kind", Counts.name)))) is None:
        raise InputError(f"There is no kind of signal {value['kind']!r:.40}. {suggest(str(value['kind']), _KINDS)}")
    if "delay" not in value or not set(value) <= {"kind", "role", "delay"}:
        raise InputError("A signal has a kind, a role and a delay, and nothing else.")
    signal = Counts(value.get("role", ""), value["delay"]) if kind is Counts else kind(value["delay"])
    if value.get("role", signal.role) != signal.role:
        raise InputError(f"A signal of the kind {kind.name} has the role {signal.role}. Leave out its role.")
    return signal


Signals = Annotated[Any, PlainValidator(_signals)]
