"""The model ``renewal``: Rt, infections and a forecast from counts of cases and other signals."""

from rtjax.models.renewal.model import Renewal
from rtjax.models.renewal.signals.counts import Counts, Share, Survey
from rtjax.models.renewal.signals.wastewater import Wastewater

__all__ = ["Counts", "Renewal", "Share", "Survey", "Wastewater"]
