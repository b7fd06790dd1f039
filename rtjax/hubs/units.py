"""The factor from a share in the unit of the user's data to the unit of a hub's target."""

from rtjax.data.meaning.shares import WHOLE, unit_named
from rtjax.errors import InputError
from rtjax.hubs import targets
from rtjax.hubs.hub import Hub
from rtjax.hubs.tasks import Target
from rtjax.results.forecasts import observed
from rtjax.results.record import Record


class UnitError(InputError):
    """The unit is unknown or wrong. All series of a file share it, so none of them is submitted."""


def factor_to(target: Target, hub: Hub, record: Record, variable: str) -> float:
    """It is 1 unless the target is a percentage or a proportion."""
    if (wanted := targets.unit_of(target)) is None:
        return 1.0
    unit = hub.unit or _stated(hub, record, variable)
    if unit is None and variable != targets.SHARE:
        return 1.0  # the user named this variable as the target itself
    if unit is None:
        raise UnitError(
            f"The hub takes {target.target_id!r} in the unit {wanted}, and nothing says which unit your {variable} "
            "has. Give --hub-set unit=percent if 0.5 means half a percent, or unit=proportion if it means a half."
        )
    if (highest := observed(record.observations, variable).value.max(initial=0)) > WHOLE[unit]:
        raise UnitError(
            f"The {variable} of {record.observations.source} reaches {highest:g}, which is too much for the unit "
            f"{unit}. Check the column, and give its unit with --hub-set unit=percent or unit=proportion."
        )
    return WHOLE[wanted] / WHOLE[unit]


def _stated(hub: Hub, record: Record, variable: str) -> str | None:
    """By the column's name, or by the hub's own target if ``--where`` picked its rows from the hub's data."""
    reading, codes = record.settings["data"], {notice.code for notice in record.observations.notices}
    noted = [unit for unit in WHOLE if variable == targets.SHARE and f"share-{unit}" in codes]
    picked = [
        targets.unit_of(target)
        for rules in hub.rules.rounds
        for _, target in hub.targets(rules)
        if target.target_id in reading.get("where", {}).values()
    ]
    return next(filter(None, [*noted, unit_named(reading.get("columns", {}).get(variable, variable)), *picked]), None)
