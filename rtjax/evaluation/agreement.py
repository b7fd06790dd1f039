"""How closely one fit's estimates follow another's."""

import pandas as pd

from rtjax.data.meaning import bands
from rtjax.errors import InputError
from rtjax.workflow.result import Fit


def pae(reference: Fit, other: Fit) -> pd.DataFrame:
    """The absolute error of ``other``'s medians as a share of ``reference``'s: sum |A - U| / sum |A|.

    The sums are over the dates that both estimate, without forecasts. If ``other`` is a fit without groups to the cases
    of just one of ``reference``'s groups, it is compared with that group.

    Args:
        reference: The fit to measure against. Its medians are A.
        other: The fit to judge. Its medians are U.

    Returns:
        The columns ``variable``, ``group``, ``pae`` and ``dates``, the number of dates compared.
    """
    if reference.observations.calendar != other.observations.calendar:
        raise InputError("One fit has dates and the other has day numbers, so their estimates cannot be compared.")
    first, second = (table[table["kind"] != "forecast"] for table in (reference.estimates(), other.estimates()))
    if not other.posterior.groups:
        second = second.assign(group=_group_of(other, reference))
    both = first.merge(second, on=["date", "variable", "group"], suffixes=("", "_other"))
    both = both.assign(error=(both["median"] - both["median_other"]).abs(), size=both["median"].abs())
    sums = both.groupby(["variable", "group"], sort=False, as_index=False).agg(
        error=("error", "sum"), size=("size", "sum"), dates=("date", "size")
    )
    sums = sums[sums["size"] > 0]
    if sums.empty:
        raise InputError("The two fits estimate nothing on the same dates. Compare fits of the same period.")
    return sums.assign(pae=sums["error"] / sums["size"])[["variable", "group", "pae", "dates"]].reset_index(drop=True)


def _group_of(fit: Fit, reference: Fit) -> str:
    """The one group of ``reference`` in which all the data of ``fit`` lie, or else ``all``."""
    groups = [group for group in reference.posterior.groups if group != "all"]
    touched = [group for group in groups if any(bands.overlap(group, own) for own in fit.observations.groups)]
    return touched[0] if len(touched) == 1 else "all"
