"""The kernel density particle filter: states and static parameters in one pass over the data."""

from rtjax.inference.kdpf.engine import KDPF

__all__ = ["KDPF"]
