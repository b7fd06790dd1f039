"""Established estimators to compare with. Pass one to ``rtjax.fit`` in the place of a model."""

from functools import partial

from rtjax.core.registry import BASELINES, by_class_name, class_names

__all__ = class_names(BASELINES)
__getattr__ = partial(by_class_name, BASELINES, __name__)
