"""The groups of a fit, with their populations, contacts and susceptibles, matched by label across all inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtjax.data.meaning import bands
from rtjax.data.meaning.group_values import GroupValues
from rtjax.errors import InputError, Notice, suggest
from rtjax.models.hawkes.settings import HawkesSettings

_UNLIMITED = 1e15  # model U's population
_IGNORE = "Leave one out, for example with --set ignore_groups=NAME,NAME."


class Structure(NamedTuple):
    groups: tuple[str, ...]
    population: np.ndarray
    contacts: np.ndarray
    """(infected, infector)"""
    susceptibles: np.ndarray | None
    notices: tuple[Notice, ...] = ()


def kept(settings: HawkesSettings, labels: Sequence[str]) -> tuple[str, ...]:
    """``labels`` in order, without ``ignore_groups``."""
    ignored = {bands.meaning(label) for label in settings.ignore_groups}
    return bands.in_order([label for label in labels if bands.meaning(label) not in ignored])


def groups_of(settings: HawkesSettings, labels: Sequence[str], source: str) -> dict[str, tuple[str, ...]]:
    """Each modelled group, with the groups of the data that are summed into it."""
    labels = kept(settings, labels)
    if not labels:
        raise InputError(f"ignore_groups leaves no group of {source}. Name fewer.")
    bands.require_distinct(labels, source, _IGNORE)
    if settings.variant == "unstructured":
        return {"all": labels}
    groups = settings.groups or labels
    bands.require_distinct(groups, "Setting groups", "Remove one.")
    if settings.groups:
        for label in labels:
            if not any(bands.overlap(label, group) for group in groups):
                raise InputError(
                    f"{source} has the group {label!r}, which is in none of the setting groups. "
                    f"{suggest(label, groups)} To leave it out, add it to ignore_groups."
                )
    inside = bands.membership(labels, groups, source, "the setting groups")
    return {group: tuple(np.array(labels, object)[row > 0]) for group, row in zip(groups, inside, strict=True)}


def structure(settings: HawkesSettings, groups: tuple[str, ...]) -> Structure:
    if settings.variant == "unstructured":
        return Structure(groups, np.array([_UNLIMITED]), np.ones((1, 1)), None)
    census = _Census(settings, groups)
    population = census.summed(settings.population, "population")
    if np.any(population < 1):
        raise InputError(f"Setting population has nobody in the group {groups[population.argmin()]!r}. Correct it.")
    contacts, notices = _contacts(settings, census, population)
    contacts = contacts if settings.contacts_of == "infected" else contacts.T
    return Structure(groups, population, contacts, _susceptibles(settings, census, population), notices)


class _Census:
    """Carries values from the bands of an input to the modelled groups, by the population that they have in common."""

    def __init__(self, settings: HawkesSettings, groups: tuple[str, ...]) -> None:
        self.settings, self.groups = settings, groups
        self.origin = "the setting groups" if settings.groups else "the data"

    def summed(self, given: GroupValues, name: str) -> np.ndarray:
        labels = kept(self.settings, given.labels)
        bands.require_distinct(labels, f"Setting {name}", _IGNORE)
        inside = bands.membership(labels, self.groups, f"Setting {name}", self.origin)
        self._require_used(labels, name)
        return inside @ given.take(labels)

    def common(self, labels: Sequence[str], name: str) -> tuple[np.ndarray, np.ndarray]:
        """(groups, labels): the share of each group that is in each band, and of each band that is in each group."""
        fine = kept(self.settings, self.settings.population.labels)
        people = self.settings.population.take(fine)
        in_group = bands.membership(fine, self.groups, "Setting population", self.origin)
        for group, row in zip(self.groups, in_group, strict=True):
            for part in np.array(fine, object)[row > 0]:
                if not any(bands.overlap(part, label) for label in labels):
                    lacking = repr(group) if part == group else f"{part!r}, in the group {group!r}"
                    raise InputError(f"Setting {name} has nothing for {lacking}. {suggest(part, labels)}")
        self._require_used(labels, name)
        used = np.array([any(bands.overlap(label, group) for group in self.groups) for label in labels])
        in_band = np.zeros((len(labels), len(fine)))
        in_band[used] = bands.membership(fine, list(np.array(labels, object)[used]), "Setting population", name)
        both = in_group * people @ in_band.T
        return both / both.sum(axis=1, keepdims=True), both / np.maximum(in_band @ people, 1e-300)

    def _require_used(self, labels: Sequence[str], name: str) -> None:
        """A group that only the settings have is missing from the data, unless the user has chosen the groups."""
        for label in () if self.settings.groups else labels:
            if not any(bands.overlap(label, group) for group in self.groups):
                raise InputError(
                    f"The data have no cases for the group {label!r} of the setting {name}. Add its rows, or list the "
                    f"groups to model: --set groups={','.join(self.groups)}"
                )


def _contacts(settings: HawkesSettings, census: _Census, people: np.ndarray) -> tuple[np.ndarray, tuple[Notice, ...]]:
    """(participant, contact): a mean over the participants of a group, and a sum over the contacts in one."""
    given, groups = settings.contacts, census.groups
    of_group, of_band = census.common(given.labels, "contacts")
    matrix = np.array(given.rows)
    matrix = of_group @ (matrix if settings.contact_rows == "participant" else matrix.T) @ of_band.T
    for group, met, meeting in zip(groups, matrix.sum(axis=0), matrix.sum(axis=1), strict=True):
        if not min(met, meeting) > 0:
            raise InputError(f"Setting contacts: the row or the column of the group {group!r} is all zero. Correct it.")

    notices = []
    if len(groups) > 1:
        message = (
            f"With contact_rows={settings.contact_rows}, a person in {groups[0]} has {matrix[0, -1]:.3g} contacts in "
            f"{groups[-1]}, and a person in {groups[-1]} has {matrix[-1, 0]:.3g} in {groups[0]}."
        )
        if _imbalance(matrix, people) > 0.1 + 2 * _imbalance(matrix.T, people):
            doubt = " The contacts in the two directions would balance far better the other way round: check that."
            notices.append(Notice("contacts-transposed", message + doubt))
        else:
            notices.append(Notice("contacts-orientation", message, "note"))
    if split := [label for label, shares in zip(given.labels, of_band.T, strict=True) if np.sum(shares > 0) > 1]:
        message = f"The contacts of {', '.join(split)} were shared out among narrower groups by population."
        notices.append(Notice("contacts-split", message, "note"))
    return matrix, tuple(notices)


def _imbalance(matrix: np.ndarray, population: np.ndarray) -> float:
    """Every contact has two ends, so the totals between two groups should be the same from either side."""
    totals = population[:, None] * matrix
    return float(np.abs(totals - totals.T).sum() / (2 * (totals.sum() - np.trace(totals)) + 1e-300))


def _susceptibles(settings: HawkesSettings, census: _Census, population: np.ndarray) -> np.ndarray | None:
    if (given := settings.seroprevalence) is not None:
        bands.require_distinct(given.labels, "Setting seroprevalence", "Remove one.")
        immune = np.maximum(given.take(given.labels) - settings.immune_escape, 0.0)
        return np.round(population * (1 - census.common(given.labels, "seroprevalence")[0] @ immune))
    if settings.susceptibles is None:
        return None
    susceptibles = census.summed(settings.susceptibles, "susceptibles")
    for group, own, people in zip(census.groups, susceptibles, population, strict=True):
        if own > people:
            raise InputError(f"The group {group!r} has {own:,.0f} susceptibles among {people:,.0f} people. Correct it.")
    return np.round(susceptibles)
