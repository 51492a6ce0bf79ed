"""What `fit_by` returns: the models, and their tables one under another."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Codes, Data, Level
from linfit._base.errors import LinfitError, listed, unknown, warn
from linfit._base.notes import Caveat, code_of
from linfit._base.parallel import Progress
from linfit.contract.solution import Fit
from linfit.inference import stacked, variances
from linfit.inference.coefficients import CodingName
from linfit.inference.lsmeans.arguments import Averaging
from linfit.inference.scales import Scale
from linfit.model import Model
from linfit.model.many_fits import Fitted, Member, Outcome, attempt
from linfit.report.result import Report, Result

Key = tuple[Level, ...]
Across = Literal["none", "bonferroni", "sidak", "holm", "fdr"]
AtOnce = Callable[[Sequence[Fit]], stacked.Stack]

_LEFT_OUT = "left out"
_FEWEST_AT_ONCE = 20  # models, below which each makes its own table, with its own notes


class _NoModel(LinfitError, KeyError):
    __str__ = LinfitError.__str__


def _short(key: Key) -> Any:
    return key[0] if len(key) == 1 else key


def _model(fitted: Fitted) -> Model:
    assert fitted.value is not None
    return fitted.value.model if isinstance(fitted.value, Member) else fitted.value


def _remarks(outcome: Outcome[Any]) -> list[str]:
    return [Caveat(f"Left out. {outcome.error}", _LEFT_OUT)] if outcome.error else outcome.warnings


class Models(Mapping[Any, Model]):
    """The models that `fit_by` made, in the order of the groups' levels and then of the responses.

    A key is a level or a response's name; with several `by` columns, or with `by` and `responses`, a tuple of them.

    Attributes
    ----------
    errors : dict
        For each key that has no model, the reason. These keys are not in the mapping.
    warnings : dict
        For each key whose fit gave warnings, their list.
    notes : list of str

    Examples
    --------
    >>> import linfit
    >>> models = linfit.fit_by("y ~ C(B)", linfit.datasets.load("nested"), by="A")
    >>> round(models[1].stats["sigma"], 2)
    8.92
    """

    def __init__(self, names: Sequence[str], outcomes: Mapping[Key, Fitted], notes: Iterable[str]) -> None:
        self._names = list(names)
        self._outcomes = outcomes
        self._fitted = {_short(key): found for key, found in outcomes.items() if found.error is None}
        self.notes = list(notes)
        self.errors = {_short(key): found.error for key, found in outcomes.items() if found.error is not None}
        self.warnings = {_short(key): list(found.warnings) for key, found in outcomes.items() if found.warnings}

    def __getitem__(self, key: Any) -> Model:
        key = _short(key) if isinstance(key, tuple) else key
        if key in self._fitted:
            return _model(self._fitted[key])
        if key in self.errors:
            raise _NoModel(f"There is no model for {key!r}: {self.errors[key]}")
        raise _NoModel(str(unknown("model", key, self._fitted)))

    def __contains__(self, key: object) -> bool:
        return (_short(key) if isinstance(key, tuple) else key) in self._fitted

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fitted)

    def __len__(self) -> int:
        return len(self._fitted)

    def anova(self, type: Literal[1, 2, 3, 4] | None = None, *, adjust: Across = "none") -> Result:
        """The tests of each model's terms, in one table. Responses that share a design are tested at once.

        Parameters
        ----------
        type : {1, 2, 3, 4}, optional
            As for `Model.anova`.
        adjust : {"none", "fdr", "holm", "bonferroni", "sidak"}
            Add `p_adj`: each term's p, adjusted across the models. "fdr" is Benjamini and Hochberg's false discovery
            rate.

        Returns
        -------
        Result
            With the models' keys as the outer levels of the index.

        Examples
        --------
        >>> import linfit
        >>> data = linfit.datasets.load("nested").assign(z=lambda d: d["y"] ** 2)
        >>> models = linfit.fit_by("~ A + B[A]&Random", data, responses=["y", "z"])
        >>> models.anova(adjust="holm").table["p_adj"].round(3).tolist()
        [0.035, 0.035]
        """
        return self._table(lambda model: model.anova(type), partial(stacked.anova, kind=type), adjust)

    def coefficients(
        self, coding: CodingName | None = None, *, scale: Scale = "link", alpha: float = 0.05, adjust: Across = "none"
    ) -> Result:
        """The coefficients of each model with their confidence intervals, in one table.

        Parameters
        ----------
        coding, scale, alpha
            As for `Model.coefficients`.
        adjust : {"none", "fdr", "holm", "bonferroni", "sidak"}
            Add `p_adj`: each coefficient's p, adjusted across the models.

        Returns
        -------
        Result

        Examples
        --------
        >>> import linfit
        >>> models = linfit.fit_by("y ~ 1", linfit.datasets.load("nested"), by="A")
        >>> models.coefficients().table["estimate"].round(1).tolist()
        [114.8, 151.7, 148.3, 100.8]
        """
        at_once = partial(stacked.coefficients, coding=coding, scale=scale, alpha=alpha)
        return self._table(lambda model: model.coefficients(coding, scale=scale, alpha=alpha), at_once, adjust)

    def lsmeans(
        self,
        effect: str | None = None,
        om: bool | Data = False,
        bylevel: bool = False,
        at: Mapping[str, object] | None = None,
        scale: Scale = "link",
        *,
        alpha: float = 0.05,
        adjust: Across = "none",
    ) -> Result:
        """The LS-means (estimated marginal means) of each model, in one table.

        Parameters
        ----------
        effect, om, bylevel, at, scale, alpha
            As for `Model.lsmeans`.
        adjust : {"none", "fdr", "holm", "bonferroni", "sidak"}
            Add `p_adj`: the p of each mean against 0, adjusted across the models.

        Returns
        -------
        Result

        Examples
        --------
        >>> import linfit
        >>> models = linfit.fit_by("y ~ C(B)", linfit.datasets.load("nested"), by="A")
        >>> models.lsmeans("B").table.index.names
        FrozenList(['A', 'B'])
        """

        def at_once(fits: Sequence[Fit]) -> stacked.Stack:
            functions = _model(next(iter(self._fitted.values())))._functions
            return stacked.lsmeans(fits, effect, Averaging(om, bylevel, at, functions), scale, alpha)

        return self._table(lambda model: model.lsmeans(effect, om, bylevel, at, scale, alpha=alpha), at_once, adjust)

    def variance_components(self, *, alpha: float = 0.05) -> Result:
        """The variance components of each model, in one table.

        Parameters
        ----------
        alpha : float
            The limits have the confidence 1 − alpha.

        Returns
        -------
        Result

        Examples
        --------
        >>> import linfit
        >>> models = linfit.fit_by("y ~ (1 | B)", linfit.datasets.load("nested"), by="A")
        >>> len(models.variance_components().table)
        12
        """
        return self._table(lambda model: model.variance_components(alpha=alpha), partial(_components, alpha), "none")

    def collect(self, function: Callable[[Model], object]) -> Result:
        """Stack what `function` gives for each model, with the keys as the outer levels of the index.

        Parameters
        ----------
        function : callable
            Takes a model. A result or a frame gives its rows; a mapping, a Series or a number gives one row.
            Where it raises a `LinfitError`, that model is left out with a note and a warning.

        Returns
        -------
        Result

        Examples
        --------
        >>> import linfit
        >>> models = linfit.fit_by("y ~ C(B)", linfit.datasets.load("nested"), by="A")
        >>> models.collect(lambda m: m.stats["r2"]).table.shape
        (4, 1)
        """
        if not callable(function):
            raise LinfitError("collect takes a function of a model, such as lambda m: m.anova().")
        return self._table(function, None, "none")

    def _table(self, function: Callable[[Model], object], at_once: AtOnce | None, adjust: Across) -> Result:
        keys = [key for key, fitted in self._outcomes.items() if fitted.error is None]
        outcomes: dict[Key, Outcome[object]] = {}
        pieces = []
        for family in self._families(keys) if at_once is not None else ():
            assert at_once is not None
            found = attempt(partial(self._at_once, at_once, keys, family), LinfitError)
            if found.value is not None:
                pieces.append(found.value)
                example = self._example(function, keys, *found.value)
                outcomes |= dict.fromkeys((keys[number] for number in family), example)
        rest = [number for number, key in enumerate(keys) if key not in outcomes]
        with Progress("Collecting", len(rest)) as progress:
            for number in rest:
                outcomes[keys[number]] = attempt(partial(function, _model(self._outcomes[keys[number]])), LinfitError)
                progress.advance()
        self._report({key: outcomes[key] for key in keys}, "tables", "The notes list all.", "The notes list all.")
        values = {number: outcomes[keys[number]].value for number in rest if outcomes[keys[number]].error is None}
        table = self._stacked(keys, pieces, values, adjust)
        made = [outcome.value for outcome in outcomes.values() if outcome.error is None]
        notes = [*self.notes, *self._attributed(self._table_remarks(outcomes), len(made))]
        if adjust != "none":
            notes.append(f"p_adj: each row's p, adjusted across the {len(made):,} models by the method {adjust!r}.")
        by = f"by {', '.join(self._names)}"
        if isinstance(made[0], Result):
            return made[0]._alike(f"{made[0].title} {by}", table, notes)
        return Result(f"Results {by}", table, notes)

    def _families(self, keys: Sequence[Key]) -> list[list[int]]:
        """The large sets of models that share a design, and have no warnings but those of the design."""
        families: dict[Hashable, list[int]] = {}
        for number, key in enumerate(keys):
            fitted = self._outcomes[key]
            assert fitted.value is not None
            shared = fitted.value.family if isinstance(fitted.value, Member) else fitted.value._fit.span
            families.setdefault((shared, *fitted.warnings), []).append(number)
        return [numbers for numbers in families.values() if len(numbers) >= _FEWEST_AT_ONCE]

    def _at_once(self, at_once: AtOnce, keys: Sequence[Key], family: list[int]) -> tuple[pd.DataFrame, Codes]:
        """The rows of a family's tables, and the number of the model that each belongs to."""
        values = [self._outcomes[keys[number]].value for number in family]
        if isinstance(values[0], Member):
            places = {own.number: number for own, number in zip(values, family, strict=True) if isinstance(own, Member)}
            members, fits = zip(*values[0].family.stacks(), strict=True)
            family = [places[member] for member in np.concatenate(members).tolist()]
        else:
            fits = tuple(own._fit for own in values if isinstance(own, Model))
        table, lengths = at_once(fits)
        return table, np.repeat(family, lengths)

    def _example(
        self, function: Callable[[Model], object], keys: Sequence[Key], table: pd.DataFrame, owners: Codes
    ) -> Outcome[object]:
        """The table of one model of a family, with those of its notes that are not about its own estimates."""
        numbers = np.unique(owners)
        gaps = np.bincount(owners, table.isna().to_numpy().sum(axis=1))[numbers]
        fullest = numbers[gaps == gaps.min()]
        chosen = fullest[np.linspace(0, len(fullest) - 1, 2 if "variance" not in table else 10).astype(int)]
        first, *others = (attempt(partial(function, _model(self._outcomes[keys[n]])), LinfitError) for n in chosen)
        if not isinstance(first.value, Result):
            return first
        notes = [note for note in first.value.notes if all(note in getattr(own.value, "notes", ()) for own in others)]
        if gaps.max() > gaps.min():
            notes.append("Where some models have an empty cell, a model's own table says why.")
        return Outcome(first.value._alike(first.value.title, first.value.table, notes), None, first.warnings)

    def _table_remarks(self, outcomes: Mapping[Key, Outcome[object]]) -> dict[Key, list[str]]:
        remarks = {}
        for key, fitted in self._outcomes.items():
            outcome = outcomes.get(key, fitted)
            notes = outcome.value.notes if isinstance(outcome.value, Result) else ()
            remarks[key] = _remarks(outcome) if outcome.error else [*fitted.warnings, *notes, *outcome.warnings]
        return remarks

    def _index(self, keys: Iterable[Key]) -> pd.Index:
        index = pd.MultiIndex.from_tuples(list(keys), names=self._names)
        return index if index.nlevels > 1 else index.get_level_values(0)

    def _stacked(
        self, keys: Sequence[Key], pieces: list[tuple[pd.DataFrame, Codes]], found: Mapping[int, object], adjust: Across
    ) -> pd.DataFrame:
        values = [value.table if isinstance(value, Result) else value for value in found.values()]
        frames = [value for value in values if isinstance(value, pd.DataFrame)]
        if len(frames) < len(values):
            return pd.DataFrame(list(map(_row, values)), index=self._index(keys[number] for number in found))
        owners = np.concatenate([np.repeat(list(found), list(map(len, frames))), *(own for _, own in pieces)])
        frames += [frame for frame, _ in pieces]
        if len({frame.index.nlevels for frame in frames}) > 1:
            raise LinfitError("These tables have different kinds of row labels. Collect one kind at a time.")
        order = np.argsort(owners, kind="stable")
        table = stacked.across(pd.concat(frames, sort=False).take(order), adjust)
        outer = self._index(keys).take(owners[order].astype(np.intp))
        levels = [index.get_level_values(i) for index in (outer, table.index) for i in range(index.nlevels)]
        return table.set_axis(pd.MultiIndex.from_arrays(levels))

    def _label(self, key: Key) -> str:
        return " ".join(f"{name}={level}" for name, level in zip(self._names, key, strict=True))

    def _attributed(self, remarks: Mapping[Key, Iterable[str]], everyone: int) -> list[str]:
        """Each remark once, with the keys that it concerns unless that is all of them."""
        owners: dict[str, list[Key]] = {}
        for key, texts in remarks.items():
            for text in dict.fromkeys(texts):
                owners.setdefault(text, []).append(key)
        caveats = {text for texts in remarks.values() for text in texts if isinstance(text, Caveat)}
        notes = []
        for text, keys in owners.items():
            shared = len(keys) == everyone and code_of(text) != _LEFT_OUT
            note = text if shared else f"{listed(map(self._label, keys), 20)}: {text}"
            notes.append(Caveat(note, code_of(text)) if text in caveats else note)
        return notes

    def _report(self, outcomes: Mapping[Key, Outcome[Any]], kind: str, on_errors: str, on_warnings: str) -> None:
        """One warning for all failures and one for all warnings; an error if nothing succeeded."""
        failed = [key for key, outcome in outcomes.items() if outcome.error is not None]
        warned = [key for key, outcome in outcomes.items() if outcome.warnings]
        if failed:
            first = f"{self._label(failed[0])}: {outcomes[failed[0]].error}"
            if len(failed) == len(outcomes):
                raise LinfitError(f"None of the {kind} could be made. {first}")
            warn(f"{len(failed):,} of {len(outcomes):,} {kind} could not be made. {on_errors} {first}")
        if warned:
            first = f"{self._label(warned[0])}: {outcomes[warned[0]].warnings[0]}"
            warn(f"{len(warned):,} of {len(outcomes):,} {kind} came with warnings. {on_warnings} {first}")

    def _overview(self) -> Result:
        rows = []
        for outcome in self._outcomes.values():
            value = outcome.value
            fitted = value.family.block.design if isinstance(value, Member) else value and value._fit
            status = "failed" if outcome.error else "warning" if outcome.warnings else "fitted"
            rows.append((fitted.layout.n if fitted else np.nan, status))
        table = pd.DataFrame(rows, index=self._index(self._outcomes), columns=["n", "status"])
        remarks = {key: _remarks(outcome) for key, outcome in self._outcomes.items()}
        return Result(
            f"Models by {', '.join(self._names)}", table, [*self.notes, *self._attributed(remarks, len(rows))]
        )

    def __repr__(self) -> str:
        return repr(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()


def _row(value: object) -> dict[Any, object]:
    if isinstance(value, Mapping | pd.Series):
        return dict(value)
    if not np.isscalar(value):
        hint = "one of its sections" if isinstance(value, Report) else "a result, a frame, a dict or a number"
        raise LinfitError(f"collect cannot stack a {type(value).__name__}. Let the function return {hint}.")
    return {"value": value}


def _components(alpha: float, fits: Sequence[Fit]) -> stacked.Stack:
    """Only the stacks of a block have their variances along an axis; other models make their own tables."""
    tables = []
    for fit in fits:
        found = fit.solution.variances
        if found is None or found.values.ndim == 1:
            raise LinfitError("These variances are not stacked.")
        found = variances.components_of(found)
        labels = found.labels
        columns = variances.component_columns(found, alpha)
        flat = {name: values.ravel() for name, values in columns.items()}
        tables.append(pd.DataFrame(flat, list(labels) * len(found.values)))
    table = pd.concat(tables)
    return table, np.full(len(table) // len(labels), len(labels))
