"""The engine ``nuts``: exact inference by BlackJAX's No-U-Turn sampler."""

from rtjax.inference.nuts.engine import NUTS

__all__ = ["NUTS"]
