"""The age-stratified latent Hawkes model of Lamprinakou and Gandy, doi:10.1016/j.mbs.2024.109260."""

from rtjax.models.hawkes.model import Hawkes

__all__ = ["Hawkes"]
