"""Small tables, built quickly: pandas spends more on inferring their types than a small model takes to test."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import pandas as pd

try:
    from pandas.api.internals import create_dataframe_from_blocks
except ImportError:  # before pandas 3
    create_dataframe_from_blocks = None


@lru_cache(maxsize=256)
def _index_of(labels: tuple[str, ...]) -> pd.Index:
    return pd.Index(labels)


def frame_of(columns: Mapping[str, object], index: list[str] | pd.Index) -> pd.DataFrame:
    """A frame that takes over fresh arrays."""
    labelled = isinstance(index, list) and 0 < len(index) < 100 and all(type(label) is str for label in index)
    arrays = [values for values in columns.values() if isinstance(values, np.ndarray)]
    if create_dataframe_from_blocks is None or not labelled or len(arrays) < len(columns):
        return pd.DataFrame(columns, index=index)
    blocks = [(values[None], np.array([position])) for position, values in enumerate(arrays)]
    return create_dataframe_from_blocks(blocks, _index_of(tuple(index)).view(), _index_of(tuple(columns)).view())
