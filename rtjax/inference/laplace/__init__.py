"""The engine ``laplace``: Gaussian approximations, mixed over the hyperparameters, checked by importance sampling."""

from rtjax.inference.laplace.engine import Laplace

__all__ = ["Laplace"]
