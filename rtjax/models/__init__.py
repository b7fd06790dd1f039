"""What generates the data. Each class holds a model's settings; pass one to ``rtjax.fit``."""

from functools import partial

from rtjax.core.registry import MODELS, by_class_name, class_names

__all__ = class_names(MODELS)
__getattr__ = partial(by_class_name, MODELS, __name__)
