"""Stored classes to JSON and arrays, and back. Only registered classes are built, with fields of their own types."""

from __future__ import annotations

import collections.abc
import contextlib
import dataclasses
import math
import pkgutil
import types
import typing
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NewType

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit._base.notes import Note
from linfit._base.storable import CLASSES, NAMES, Deferred
from linfit.design.identity import identity, is_identity

PACKAGES = ("linfit.contract", "linfit.covariance", "linfit.design", "linfit.estimators", "linfit.inference")
"""Where stored classes are defined."""

# These stand in for the aliases of arrays, whose form differs between versions of NumPy.
_ARRAYS = {name: NewType(name, object) for name in ("Array", "Codes", "Mask")}
_KINDS: dict[Any, str] = {_ARRAYS["Array"]: "biuf", _ARRAYS["Codes"]: "i", _ARRAYS["Mask"]: "b"}
_DEPTH = 40
_LARGEST_IDENTITY = 10_000_000


class Invalid(Exception):
    """A stored model breaks a rule of the format."""


def encode(value: Any, arrays: dict[int, tuple[int, Array]]) -> Any:
    """A JSON value. Each array is added to `arrays` once, by its identity, and is named by its number there."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Note) and value.code:
        return {"note": [str(value), value.code]}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, np.ndarray) and is_identity(value):
        return {"identity": len(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        number, _ = arrays.setdefault(id(value), (len(arrays), value))
        return {"array": number}
    if isinstance(value, csr_array):
        return {"sparse": encode((value.data, value.indices, value.indptr, value.shape), arrays)}
    if isinstance(value, Deferred):
        return {"deferred": encode(value.value, arrays)}
    if type(value) in NAMES:
        fields = {name: encode(getattr(value, name), arrays) for name in _fields(type(value))}  # type: ignore[arg-type]
        return {"class": NAMES[type(value)], "fields": fields}
    raise LinfitError(
        f"A {type(value).__name__} cannot be saved. A model holds numbers, text and linfit's own classes."
    )


@cache
def _fields(cls: type) -> dict[str, Any]:
    """The annotation of each field."""
    hints = typing.get_type_hints(cls, localns={known.__name__: known for known in NAMES} | _ARRAYS)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls) if field.init}


@cache
def register_all() -> None:
    """Import every module that may define a stored class. Which ones these are does not depend on any file."""
    for package in PACKAGES:
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
            with contextlib.suppress(ImportError):  # one that needs an extra which is not installed
                import_module(module.name)


def decode(value: Any, array: Callable[[int], Array], depth: int = 0) -> Any:
    if depth > _DEPTH:
        raise Invalid("its values are nested too deeply")
    if isinstance(value, list):
        return tuple(decode(item, array, depth + 1) if isinstance(item, list | dict) else item for item in value)
    if not isinstance(value, dict):
        return value
    match value:
        case {"class": str(name), "fields": dict(fields)} if len(value) == 2:
            return _build(name, {field: decode(item, array, depth + 1) for field, item in fields.items()})
        case _ if len(value) != 1:
            pass
        case {"dict": dict(content)}:
            return {key: decode(item, array, depth + 1) for key, item in content.items()}
        case {"array": int(number)}:
            return array(number)
        case {"float": "nan" | "inf" | "-inf" as text}:
            return float(text)
        case {"identity": int(size)} if 0 < size <= _LARGEST_IDENTITY:
            return identity(size)
        case {"note": [str(text), str(code)]}:
            return Note(text, code)
        case {"deferred": content}:
            return Deferred.ready(decode(content, array, depth + 1))
        case {"sparse": [_, _, _, [int(), int()]] as content}:
            return _sparse(*decode(content, array, depth + 1))
    raise Invalid(f"it has a value of an unknown kind, {list(value)!r:.60}")


def _sparse(data: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> csr_array:
    """Checked here, since SciPy's compiled routines trust these numbers."""
    parts = (data, "f"), (indices, "i"), (starts, "i")
    if not (
        all(isinstance(part, np.ndarray) and part.ndim == 1 and part.dtype.kind == kind for part, kind in parts)
        and data.itemsize == 8
        and 0 <= min(shape) <= max(shape) < 2**31
        and len(starts) == shape[0] + 1
        and starts[0] == 0
        and (starts[:-1] <= starts[1:]).all()
        and starts[-1] <= len(data) == len(indices)
        and ((indices[: starts[-1]] >= 0) & (indices[: starts[-1]] < shape[1])).all()
    ):
        raise Invalid("a sparse matrix is malformed")
    matrix = csr_array((data, indices, starts), shape=shape)
    if matrix.indices.dtype == indices.dtype == starts.dtype and matrix.nnz == len(data):
        matrix.data, matrix.indices, matrix.indptr = data, indices, starts  # so that shared arrays stay shared
    return matrix


def _build(name: str, fields: dict[str, Any]) -> Any:
    if name not in CLASSES:
        register_all()
    if name not in CLASSES:
        raise Invalid(f"it holds a {name!r:.60}, which this linfit does not know")
    cls = CLASSES[name]
    hints = _fields(cls)
    for field, value in fields.items():
        if field not in hints:
            raise Invalid(f"its {name} has a field {field!r:.60}, which this linfit does not know")
        if not conforms(value, hints[field]):
            raise Invalid(f"the field {field!r} of its {name} has a value of the wrong type")
    try:
        return cls(**fields)
    except (TypeError, ValueError, LinfitError) as error:
        raise Invalid(f"its {name} is incomplete or not valid: {str(error).rpartition('() ')[2]}") from None


def conforms(value: Any, hint: Any) -> bool:
    """Whether a decoded value has the type of an annotation."""
    if hint is Any or hint is object:
        return True
    if hint is int:
        return type(value) is int and abs(value) < 2**63
    if hint is float:
        return isinstance(value, float) or (type(value) is int and abs(value) < 2**1000)
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is None and hint in _KINDS:
        return isinstance(value, np.ndarray) and value.dtype.kind in _KINDS[hint]
    if origin in (typing.Union, types.UnionType):
        return type(value) in arguments or any(conforms(value, argument) for argument in arguments)
    if origin is typing.Literal:
        return isinstance(value, str | int | None) and value in arguments
    if origin is tuple and arguments[1:] != (...,):
        return isinstance(value, tuple) and len(value) == len(arguments) and all(map(conforms, value, arguments))
    if origin in (tuple, list, collections.abc.Sequence):
        if not isinstance(value, tuple):
            return False
        plain = {str, bool, float} & {arguments[0], *typing.get_args(arguments[0])}
        return all(type(item) in plain or conforms(item, arguments[0]) for item in value)
    if origin in (dict, collections.abc.Mapping):
        return isinstance(value, dict) and all(conforms(item, arguments[1]) for item in value.values())
    if origin is Deferred:
        return isinstance(value, Deferred) and conforms(value.value, arguments[0])
    return isinstance(value, origin or hint)
