"""Engines, which know no particular model. Each class holds an engine's settings; pass one as ``engine=``."""

from functools import partial

from rtjax.core.registry import ENGINES, by_class_name, class_names

__all__ = class_names(ENGINES)
__getattr__ = partial(by_class_name, ENGINES, __name__)
