"""Rt from the sparse results of a testing programme (Wilder, Mina and Tambe 2020)."""

from rtjax.models.screening.model import Screening

__all__ = ["Screening"]
