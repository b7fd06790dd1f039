"""The model ``renewal``: Rt, infections and a forecast from counts of cases and other signals."""

from rtjax.models.renewal.model import Renewal

__all__ = ["Renewal"]
