"""Saving a model, and listing what it holds."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn, Self

from linfit._base.errors import LinfitError, check_flag, listed, warn
from linfit.design.design import Design
from linfit.formula.syntax import parse_tree
from linfit.inference import overview
from linfit.model.base import ModelBase
from linfit.report.result import Report
from linfit.store.design_checks import calls_in
from linfit.store.model_file import StoredModel, write_model
from linfit.store.row_labels import store_index


class Saving(ModelBase):
    def show(self) -> Report:
        """A list of all that the model holds.

        Returns
        -------
        Report
            Its formula, estimator, options and stored parts.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.show().title
        'Stored model: y ~ A + B[A]&Random'
        """
        return overview.contents(self._fit, self._options, self._holds_rows)

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Store the model for `linfit.load`. If saving fails, any old file stays whole.

        Parameters
        ----------
        path : str or path
            By custom it ends in ".linfit".
        data : bool
            Whether to store the rows that were used too, with the data's index. Fitted values, residuals and
            diagnostics need them.

        Examples
        --------
        >>> import tempfile, linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     m.save(f"{folder}/nested.linfit")
        ...     linfit.load(f"{folder}/nested.linfit").formula
        'y ~ A + B[A]&Random'
        """
        write_model(self._stored(data), path)

    def _stored(self, data: bool) -> StoredModel:
        design = self._rows("save(data=True)") if check_flag("data", data) else None
        functions = tuple(name for name in _called(self.formula) if name in self._functions)
        rows = (None, ()) if design is None else (design.rows, store_index(design.index))
        return StoredModel(self._fit, self._method, self._options, functions, *rows)

    @classmethod
    def _restored(cls, stored: StoredModel, functions: Mapping[str, Callable[..., Any]] | None) -> Self:
        if functions is not None and not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
            raise LinfitError("functions= takes a dict of names and functions, such as {'cube': lambda x: x**3}.")
        design = None if stored.rows is None else Design(stored.fit.layout, stored.rows, stored.index)
        return cls(stored.fit, (stored.method, stored.options), design, _functions_for(stored, functions or {}))


def _called(formula: str) -> list[str]:
    return list(dict.fromkeys(call.value for call in calls_in(parse_tree(formula))))


def _functions_for(stored: StoredModel, given: Mapping[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    """Exactly the functions that the fit had. One named like a built-in must never be swapped for it, either way."""
    for name in _called(stored.fit.layout.formula):
        if name in given and name not in stored.functions:
            raise LinfitError(f"The model was fitted with linfit's own {name}. Leave {name!r} out of functions=.")
    if absent := [name for name in stored.functions if name not in given]:
        warn(
            f"The formula calls {listed(absent)}, and a file holds no code. The tables work, but whatever evaluates "
            f"the formula, such as predict, needs load(path, functions={{{absent[0]!r}: ...}})."
        )
    return {name: given.get(name, partial(_absent, name)) for name in stored.functions}


def _absent(name: str, /, *args: Any, **options: Any) -> NoReturn:
    raise LinfitError(f"This needs the function {name} of the fit. Give it: load(path, functions={{{name!r}: ...}}).")
