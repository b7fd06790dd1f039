"""The things from which a table can be read."""

import io
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol, TypeAlias, Union

import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from rtjax.data.files.tables import Table


class ArrowTable(Protocol):
    """A data frame of polars, Arrow or any other library that can hand its columns to Arrow."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


DataSource: TypeAlias = Union[
    str, os.PathLike[str], io.IOBase, "Table", pd.DataFrame, pd.Series, ArrowTable, Mapping[str, ArrayLike], ArrayLike
]
