"""Saving and opening a stored model. docs/stored-model.md describes the format."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, check_number
from linfit._base.memory import installed_bytes
from linfit._base.paths import local_file, replacing
from linfit._base.storable import stored
from linfit.contract.solution import Fit
from linfit.design.rows import Rows
from linfit.store.codec import Invalid, decode, encode
from linfit.store.container import Container, TooLarge, write_container
from linfit.store.design_checks import check_design, check_rows
from linfit.store.migrations import FORMAT_VERSION, migrated
from linfit.store.row_labels import RowLabels, restore_index
from linfit.store.shapes import require, require_finite
from linfit.store.solution_checks import check_solution
from linfit.version import __version__


@stored("model")
@dataclass(frozen=True, eq=False)
class StoredModel:
    fit: Fit
    method: str
    options: dict[str, Any]
    functions: tuple[str, ...] = ()  # the names of the caller's own functions in the formula
    rows: Rows | None = None
    row_labels: tuple[RowLabels, ...] = ()

    @cached_property
    def index(self) -> pd.Index:
        return restore_index(self.row_labels)


@stored("several responses")
@dataclass(frozen=True, eq=False)
class StoredResponses:
    formula: str
    models: tuple[StoredModel, ...]
    residual_root: Array  # R, with R′R the residual sums of squares and products


def _checked(value: object, array: Callable[[int], Array]) -> StoredModel | StoredResponses:
    found: object = decode(value, array)
    if isinstance(found, StoredModel):
        _check_model(found)
    elif isinstance(found, StoredResponses):
        for model in found.models:
            _check_model(model)
        require(len({(model.fit.layout.n, model.fit.span.rank) for model in found.models}) == 1, "responses")
        require_finite(found.residual_root, [None, len(found.models)], "responses")
        require(len(found.residual_root) <= len(found.models), "responses")
    else:
        raise Invalid("it holds no model")
    return found


def _check_model(model: StoredModel) -> None:
    check_design(model.fit, model.functions)
    check_solution(model.fit.solution, model.fit.layout, model.fit.span.rank)
    if model.rows is not None:
        check_rows(model.rows, model.fit, len(model.index))


def write_model(model: StoredModel | StoredResponses, path: str | os.PathLike[str]) -> None:
    numbered: dict[int, tuple[int, Array]] = {}
    value = encode(model, numbered)
    arrays = [array for _, array in numbered.values()]
    try:
        _checked(value, arrays.__getitem__)
    except Invalid as error:
        raise LinfitError(
            f"This model could not be opened again, since {error}. Check the Solution that its estimator returns."
        ) from None
    with replacing(path) as file:
        document = {"format": "linfit", "version": FORMAT_VERSION, "linfit": __version__, "model": value}
        write_container(file, document, arrays)


def read_model(path: str | os.PathLike[str], max_bytes: float | None = None) -> StoredModel | StoredResponses:
    if max_bytes is not None and check_number("max_bytes", max_bytes) <= 0:
        raise LinfitError(f"max_bytes must be positive, not {max_bytes!r}.")
    name = local_file(path)
    writer = __version__
    try:
        with open(name, "rb") as file:
            container = Container(file, max_bytes)
            version, writer, value = _parts(container.document())
            if version > FORMAT_VERSION:
                raise LinfitError(
                    f"{name} has format {version!r:.20}, which is newer than this linfit ({__version__}, format "
                    f"{FORMAT_VERSION}) can read. Upgrade linfit to version {writer!r:.20} or later."
                )
            container.verify()
            model = _checked(migrated(value, version), cache(container.array))
            container.finish()
            return model
    except OSError as error:
        raise LinfitError(f"Cannot open {name}: {error.strerror}. Check its permissions.") from None
    except TooLarge as error:
        needed, limit = error.args
        remedy = (
            f"If you trust it, give max_bytes={needed:_}." if needed <= installed_bytes() else "It cannot fit here."
        )
        raise LinfitError(
            f"{name} is too large: opening it takes {needed:,} bytes, and the limit is {limit:,.0f}. {remedy}"
        ) from None
    except Invalid as error:
        other = f", or open it with linfit {writer!r:.20}, which wrote it" if writer != __version__ else ""
        raise LinfitError(f"{name} is not a valid linfit model: {error}. Get the file again{other}.") from None


def _parts(document: object) -> tuple[int, str, object]:
    match document:
        case {"format": "linfit", "version": int(version), **rest} if version >= 1:
            return version, str(rest.get("linfit")), rest.get("model")
    raise Invalid("it does not state linfit's format and a version of it")
