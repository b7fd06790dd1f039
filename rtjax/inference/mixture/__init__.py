"""The Gaussian mixture filter of Gaglione et al. (2020), for any model with a discrete regime and Gaussian noise."""

from rtjax.inference.mixture.engine import Mixture

__all__ = ["Mixture"]
