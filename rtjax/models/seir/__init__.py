"""SIR and SEIR models with a contact rate that wanders (Spannaus et al. 2021, arXiv:2012.15306)."""

from rtjax.models.seir.model import SEIR, SIR

__all__ = ["SEIR", "SIR"]
