"""What tells one row of observations from another: its day, its group and its report day."""

import numpy as np
import pandas as pd

from rtjax.data.observations import natural_order


def in_order(keys: pd.DataFrame) -> np.ndarray:
    """By day, group and report day. Groups go by the numbers in their names, so that 5-9 comes before 10-14."""
    if "group" in keys:
        labels = sorted(set(keys["group"]), key=natural_order)
        keys = keys.assign(group=keys["group"].map({label: rank for rank, label in enumerate(labels)}))
    return np.lexsort([keys[column].to_numpy() for column in reversed(keys.columns)])
