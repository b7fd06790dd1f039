"""Observations laid out for the sites of a user's own ``observe``: by step, and by group."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpyro.distributions import Distribution

from rtjax.data.observations import Calendar, Counts, Needs, Observations
from rtjax.data.role_table import VALUE_ROLES
from rtjax.data.series.daily import Daily, by_day, refuse_negative
from rtjax.errors import InputError, Notice


class Observed(NamedTuple):
    """What the layout needs to know of a site's distribution."""

    family: str
    shape: tuple[int, ...]
    joint: bool
    """Whether its elements have one density together."""
    discrete: bool
    never_negative: bool

    @classmethod
    def of(cls, distribution: Distribution) -> "Observed":
        support, joint = distribution.support, bool(distribution.event_shape)
        lowest = getattr(
            getattr(support, "base_constraint", support), "lower_bound", 0 if joint and support.is_discrete else None
        )
        family = type(distribution).__name__.lstrip("_")
        return cls(
            family, distribution.shape(), joint, support.is_discrete, isinstance(lowest, int | float) and lowest >= 0
        )


Sites = Mapping[str, Observed]


class OwnRows(NamedTuple):
    """Each array's first axis is the step."""

    observed: dict[str, np.ndarray]
    mask: dict[str, np.ndarray]
    starts: np.ndarray
    shown: dict[str, np.ndarray]
    """For the sites that are sums over a row: where a prediction means the same as a row of the file."""
    notices: tuple[Notice, ...]


def group_count(sites: Sites) -> int:
    """The length of the sites that are vectors, or 1."""
    shapes = {name: site.shape for name, site in sites.items() if math.prod(site.shape) > 1}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"The observed sites have the shapes {listed}. Each must be one number, or one for each group."
        )
    return next((shape[0] for shape in shapes.values()), 1)


def groups_of(observations: Observations, sites: Sites, declared: tuple[str, ...]) -> tuple[str, ...]:
    """The labels of a vector's elements: as the model lists them, or else in the data's natural order."""
    present, count = observations.groups, group_count(sites)
    if count == 1 and not present:
        return ()
    if declared and set(declared) != set(present):
        raise InputError(
            f"The model's groups are {', '.join(declared)}, but {observations.source} has {', '.join(present)}. Make "
            "them the same, or choose rows with --where."
        )
    if len(declared or present) != count:
        raise InputError(
            f"The model observes {count} groups, but {observations.source} has {len(present)}: {', '.join(present)}. "
            "Change the model, or choose rows with --where."
        )
    return declared or observations.ordered_groups


def first_step(observations: Observations, initial_time: object) -> int:
    """The step after the state that ``initial`` gives."""
    if initial_time is None:
        return observations.first_day
    calendar, first_row = observations.calendar, int(observations.table["day"].min())
    if (before := calendar.day(initial_time)) >= first_row:
        raise InputError(
            f"The model's initial_time must be before the first row, {calendar.label(first_row)}. If that row observes "
            "the initial state itself, leave initial_time out, and keep the state as it is where day.index == 0."
        )
    return before + 1


def lay_out(
    observations: Observations, sites: Sites, needs: Needs, groups: tuple[str, ...], days: np.ndarray, summing: bool
) -> OwnRows:
    """``summing`` says that the model reads ``starts_row``."""
    rows, observed, mask = {}, {}, {}
    for name, site in sites.items():
        labels = groups if math.prod(site.shape) > 1 else (None,)
        parts = [_by_step(observations, name, site, group, days) for group in labels]
        rows[name] = own = Daily(*(np.stack(leaves, axis=1) for leaves in zip(*parts, strict=True)))
        if name not in VALUE_ROLES:  # a step without data still needs a value that the distribution allows
            own = own._replace(value=np.where(own.seen, own.value, own.value[own.seen][0]))
        observed[name], mask[name] = (leaf.reshape(len(days), *site.shape) for leaf in own[:2])
        if site.joint:
            mask[name] = _whole_rows(observations, name, own.seen, days)
            observed[name] = np.where(mask[name][:, None], observed[name], observed[name][mask[name]][0])

    totals = [name for name in sites if name not in needs.levels]
    totals = [name for name in totals if name in VALUE_ROLES or sites[name].discrete] or totals
    starts = np.all([np.ones(len(days), bool), *((rows[name].span == 1).all(axis=1) for name in totals)], axis=0)
    notices = []
    for name in totals:
        second = (rows[name].span[1:] == 2).any(axis=1)
        if summing and len(clash := days[:-1][second & ~starts[:-1]]):
            raise InputError(
                f"A row of {name} begins on {observations.calendar.labels(clash)}, within a row of another column, so "
                "day.starts_row cannot serve both. List the sites that are no sums over a row in the model's levels."
            )
        span = np.median(rows[name].span[rows[name].seen])
        if not summing and span > 1 and needs.time_unit is None:
            message = (
                f"A row of {name} covers {span:.0f} steps of the model, which does not read day.starts_row, so it is "
                'compared with the last of them alone. If one step is a week, set time_unit = "week" in the model. If '
                'all is as you mean it, set time_unit = "day" (or 1, for plain numbers).'
            )
            notices.append(Notice("several-steps-a-row", message))
    hidden = [name for name in totals if summing or name in VALUE_ROLES]
    shown = {name: rows[name].shown.reshape(observed[name].shape) for name in hidden}
    return OwnRows(observed, mask, starts, shown, tuple(notices))


def _by_step(observations: Observations, name: str, site: Observed, group: str | None, days: np.ndarray) -> Daily:
    counts, calendar = observations.counts(name, group), observations.calendar
    if not len(counts.day):
        return Daily(np.ones(len(days)), np.zeros(len(days), bool), np.ones(len(days)), np.ones(len(days), bool))
    if group is None and observations.groups:
        counts = _shared_by_groups(observations, name, counts)
    _check_values(observations, name, site, counts)
    counts = counts._replace(span=np.minimum(counts.span, counts.day - days[0] + 1))
    return by_day(counts, calendar if calendar.counts_days else Calendar(dated=False), days)


def _shared_by_groups(observations: Observations, name: str, counts: Counts) -> Counts:
    """A site of one number, in data with groups: the rows of a date give it once, or agree."""
    day, first, back = np.unique(counts.day, return_index=True, return_inverse=True)
    if len(clash := counts.day[counts.value != counts.value[first][back]]):
        raise InputError(
            f"The model's site {name!r} is one number, but the groups differ in it on "
            f"{observations.calendar.labels(clash)}. Give it one value a date, or make the site a vector."
        )
    return Counts(day, counts.span[first], counts.value[first])


def _check_values(observations: Observations, name: str, site: Observed, counts: Counts) -> None:
    if site.never_negative and (site.discrete or name not in VALUE_ROLES):
        refuse_negative(observations, name, counts)
    if site.discrete and name not in VALUE_ROLES and np.any(wrong := counts.value % 1 != 0):
        raise InputError(
            f"{observations.source} has {name} that are no whole numbers on "
            f"{observations.calendar.labels(counts.day[wrong])}, and the model's {site.family} gives only those. "
            "Correct the data there, or use a continuous distribution."
        )


def _whole_rows(observations: Observations, name: str, seen: np.ndarray, days: np.ndarray) -> np.ndarray:
    """A joint distribution of the groups has one density a step."""
    if np.any(partial := seen.any(axis=1) & ~seen.all(axis=1)):
        raise InputError(
            f"Some groups have no {name} on {observations.calendar.labels(days[partial])}, but the model's "
            "distribution is of all groups together. Fill those in, or empty the others there too."
        )
    return np.asarray(seen.all(axis=1))
