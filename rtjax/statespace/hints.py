"""What a built-in model can tell ``laplace`` to spare it work. No hint changes the model."""

from collections.abc import Iterable

from rtjax.statespace.protocol import SEARCH

SCAN, STORY = "rtjax_scan", "rtjax_story"

INTERCHANGEABLE = {"rtjax_interchangeable": True}
"""For one searched site of a few elements, such as the dates of changes, whose order makes no difference."""

REPLACEABLE = {STORY: 0.5}
"""For a site that is not searched, and for which the interchangeable ones can stand in. If it strays far from its
prior's median, those are scanned once more with it put back there."""

SHRINKABLE = {"rtjax_shrinkable": True}
"""For the positive scale of noise that is mixed with outliers. It may have a second peak at about half the value,
where more of the data count as outliers."""


def scanned_at(levels: Iterable[float], story: float | None = None) -> dict[str, object]:
    """``SEARCH``, with the levels of the prior's quantiles to try, where evenly spaced ones would miss a peak.

    ``story`` is a high level at which the other parameters may take quite other values, so that a scan from the
    prior's median would not show its peak.
    """
    return {**SEARCH, SCAN: tuple(float(level) for level in levels), STORY: story}
