"""Saving and opening a stored model. docs/stored-model.md describes the format."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_number
from linfit._base.memory import installed_bytes
from linfit._base.paths import local_file, replacing
from linfit._base.storable import stored
from linfit.contract.solution import Fit
from linfit.design.rows import Rows
from linfit.store.codec import Invalid, decode, encode
from linfit.store.container import Container, TooLarge, write_container
from linfit.store.design_checks import check_design, check_rows
from linfit.store.row_labels import RowLabels, restore_index
from linfit.store.solution_checks import check_solution
from linfit.version import __version__

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000_000

MIGRATIONS: dict[int, Callable[[Any], Any]] = {}
"""`MIGRATIONS[n]` rewrites the JSON of a model from format n to format n + 1. Each older format needs one."""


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


def _checked(value: Any, array: Callable[[int], Array]) -> StoredModel:
    model = decode(value, array)
    if not isinstance(model, StoredModel):
        raise Invalid("it holds no model")
    check_design(model.fit, model.functions)
    check_solution(model.fit.solution, model.fit.layout, model.fit.span.rank)
    if model.rows is not None:
        check_rows(model.rows, model.fit, len(model.index))
    return model


def write_model(model: StoredModel, path: str | os.PathLike[str]) -> None:
    arrays: list[Array] = []
    value = encode(model, arrays)
    try:
        _checked(value, arrays.__getitem__)
    except Invalid as error:
        raise LinfitError(
            f"This model could not be opened again, since {error}. Check the Solution that {model.method!r} returns."
        ) from None
    with replacing(path) as file:
        document = {"format": "linfit", "version": FORMAT_VERSION, "linfit": __version__, "model": value}
        write_container(file, document, arrays)


def read_model(path: str | os.PathLike[str], max_bytes: float = MAX_BYTES) -> StoredModel:
    if check_number("max_bytes", max_bytes) <= 0:
        raise LinfitError(f"max_bytes must be positive, not {max_bytes!r}.")
    name = local_file(path)
    writer = __version__
    try:
        with open(name, "rb") as file:
            container = Container(file, min(max_bytes, installed_bytes()))
            version, writer, value = _parts(container.document())
            if version > FORMAT_VERSION:
                raise LinfitError(
                    f"{name} has format {version!r:.20}, which is newer than this linfit ({__version__}, format "
                    f"{FORMAT_VERSION}) can read. Upgrade linfit to version {writer!r:.20} or later."
                )
            container.verify()
            model = _checked(_migrated(value, version), container.array)
            container.finish()
            return model
    except OSError as error:
        raise LinfitError(f"Cannot open {name}: {error.strerror}. Check its permissions.") from None
    except TooLarge as error:
        (needed,) = error.args
        remedy = (
            f"If you trust it, give max_bytes={needed:_}." if needed <= installed_bytes() else "It cannot fit here."
        )
        raise LinfitError(
            f"{name} is too large: opening it takes {needed:,} bytes, and the limit is {max_bytes:,.0f}. {remedy}"
        ) from None
    except Invalid as error:
        other = f", or open it with linfit {writer!r:.20}, which wrote it" if writer != __version__ else ""
        raise LinfitError(f"{name} is not a valid linfit model: {error}. Get the file again{other}.") from None


def _parts(document: Any) -> tuple[int, str, Any]:
    match document:
        case {"format": "linfit", "version": int(version)} if version >= 1:
            return version, str(document.get("linfit")), document.get("model")
    raise Invalid("it does not state linfit's format and a version of it")


def _migrated(value: Any, version: int) -> Any:
    for step in range(version, FORMAT_VERSION):
        try:
            value = MIGRATIONS[step](value)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise Invalid(f"it does not follow format {step}") from None
    return value
