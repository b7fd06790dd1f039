"""Particle filtering of any state-space model. ``pmmh`` and ``kdpf`` are built from the same parts."""

from rtjax.inference.particle.engine import Particle
from rtjax.inference.particle.filtering import Method, run_filter

__all__ = ["Method", "Particle", "run_filter"]
