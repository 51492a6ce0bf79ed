"""Passes over the partitions of a Dask frame or a Parquet data set, on whichever scheduler is in force."""

from __future__ import annotations

import glob
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

import pandas as pd

from linfit._base import memory
from linfit._base.errors import LinfitError
from linfit._base.parallel import REFRESH_SECONDS, Progress
from linfit.design.columns import Columns

T = TypeVar("T")

_FAN_IN = 4
_PARQUET = (".parquet", ".parq", ".pq")
_BYTES_PER_VALUE = 40  # to read a file whole and fit it


def names_data_set(path: str) -> bool:
    """Whether a path is a Parquet directory, a pattern of Parquet files, or one such file too large for memory."""
    if os.path.isdir(path):
        return True
    if not path.lower().endswith(_PARQUET):
        return False
    if not os.path.exists(path):
        return "://" not in path and any(mark in path for mark in "*?[")
    with suppress(ImportError, OSError, ValueError):  # `read` says what is wrong
        from pyarrow.parquet import read_metadata

        found = read_metadata(path)
        return bool(_BYTES_PER_VALUE * found.num_rows * found.num_columns > memory.installed_bytes())
    return False


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the errors of a damaged or inconsistent data set, which may come in any pass, into linfit's."""
    try:
        yield
    except (OSError, ValueError, TypeError, KeyError) as error:
        reason = str(error).rpartition("Original Message: ")[2]
        raise LinfitError(
            f"Cannot read {os.fspath(path)} as a Parquet data set: {reason} "
            "All its files must be whole, and have the same columns."
        ) from error


def open_data_set(path: str) -> Any:
    """A Parquet data set as a Dask frame."""
    if not (find_spec("dask") and find_spec("pyarrow")):
        raise LinfitError(f"{path} is read in parts, which needs Dask. Install linfit-stats with its extra [dask].")
    import dask
    import dask.dataframe as dd
    import pyarrow as pa

    files = path if os.path.exists(path) else sorted(glob.glob(path, recursive=True))
    # Beside a null, long identifiers would be rounded to floats.
    whole = {"types_mapper": {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get}
    # Dask would otherwise turn decimals into text, and so a covariate into a factor.
    with reading(path), dask.config.set({"dataframe.convert-string": False}):
        keys = _keys_with_a_null(files) if files else {}
        # Dask cannot make categories of keys with a null, so those are read as plain values.
        schema = pa.schema([(name, values.type) for name, values in keys.items()])
        options = {"dataset": {"partitioning": {"flavor": "hive", "schema": schema}}} if keys else {}
        frame = (
            dd.read_parquet(
                files, index=False, split_row_groups="adaptive", blocksize="32MiB", arrow_to_pandas=whole, **options
            )
            if files
            else None
        )
        if frame is not None and keys:
            frame = frame.astype(
                {name: pd.CategoricalDtype(sorted(values.drop_null().to_pylist())) for name, values in keys.items()}
            )
    if frame is None or not len(frame.columns):
        raise LinfitError(f"{path} holds no Parquet file. Name one data file, or a directory or pattern of them.")
    return frame


def _keys_with_a_null(files: str | list[str]) -> dict[str, Any]:
    """The values of each key in the folders' names, such as site=north, if some row lacks one; otherwise nothing."""
    from pyarrow import dataset

    found = dataset.dataset(files, format="parquet", partitioning="hive")
    if not any("=__HIVE_DEFAULT_PARTITION__" in name for name in found.files):
        return {}
    keys = zip(found.partitioning.schema.names, found.partitioning.dictionaries, strict=True)
    return {name: values for name, values in keys if values is not None}


class Partitions:
    """Some columns of a Dask frame. No partition ever leaves the worker that makes it."""

    def __init__(self, frame: Any, names: Sequence[str]) -> None:
        from dask.base import get_scheduler

        self.empty = Columns(frame._meta).selected(names)
        self._parts = frame[list(self.empty.columns)].to_delayed()
        client = getattr(get_scheduler(), "__self__", None)
        self._client: Any = client if hasattr(client, "scheduler_info") else None
        self._passes = 0

    def memory(self) -> float:
        """The bytes that the smallest of this machine and the workers can hold."""
        workers = self._client.scheduler_info()["workers"].values() if self._client else ()
        return min([memory.installed_bytes(), *filter(None, (worker["memory_limit"] for worker in workers))])

    def fold(self, summarize: Callable[[Columns], T | None], merge: Callable[[Sequence[T]], T]) -> T | None:
        """Summarize each partition that has rows, and merge the results that are not None, a few at a time.

        The tree is fixed, so the answer does not depend on the workers, nor on tasks being run again.
        """
        from dask import delayed

        leaf, node = delayed(partial(_summarized, summarize)), delayed(partial(_merged, merge))
        level = leaves = [leaf(part, number) for number, part in enumerate(self._parts)]
        while len(level) > 1 or level is leaves:
            level = [node(*level[start : start + _FAN_IN]) for start in range(0, len(level), _FAN_IN)]
        self._passes += 1
        with Progress(f"Pass {self._passes} over the data", len(leaves)) as progress:
            found = (self._on_cluster if self._client else _here)(level[0], leaves, progress)
        return found[0] if found else None

    def _on_cluster(self, root: Any, leaves: Sequence[Any], progress: Progress) -> Any:
        from dask import delayed

        # Futures of the leaves themselves would keep every summary in memory.
        result, *marks = futures = self._client.compute([root, *map(delayed(bool), leaves)])
        try:
            while not result.done():
                with suppress(TimeoutError):
                    result.exception(REFRESH_SECONDS)
                progress.advance(sum(mark.done() for mark in marks) - progress.done)
            return result.result()
        finally:
            self._client.cancel(futures)


def _here(root: Any, leaves: Sequence[Any], progress: Progress) -> Any:
    from dask.callbacks import Callback

    keys = {leaf.key for leaf in leaves}
    with Callback(posttask=lambda key, *_: progress.advance(key in keys)):
        return root.compute()


def _summarized(summarize: Callable[[Columns], T | None], frame: Any, number: int) -> tuple[T, ...]:
    columns = Columns(frame, f" of partition {number}")
    found = summarize(columns) if columns.n else None
    return () if found is None else (found,)


def _merged(merge: Callable[[Sequence[T]], T], *parts: tuple[T, ...]) -> tuple[T, ...]:
    found = [one for part in parts for one in part]
    return (merge(found),) if found else ()
