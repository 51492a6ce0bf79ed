"""A model of several responses, as from `cbind(y1, y2) ~ A`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_flag, listed, unknown
from linfit.inference.anova import type_of
from linfit.inference.statements import read_statement
from linfit.linalg import orthonormal_basis
from linfit.model.model import Model, OtherModel
from linfit.multivariate.manova import Manova, manova
from linfit.multivariate.repeated import Repeated
from linfit.multivariate.responses import Responses
from linfit.multivariate.within import read_within
from linfit.report.result import Report, Result, export
from linfit.store.model_file import StoredResponses, write_model


class MultivariateModel:
    """The least-squares fit of several responses on the same rows. `linfit.fit` makes one from `cbind(y1, y2) ~ ...`.

    `m["y1"]` is the `Model` of one response, with all its methods. Iterating gives the responses' names.

    Attributes
    ----------
    formula : str
        As it was written.
    responses : list of str

    Examples
    --------
    >>> import linfit
    >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
    >>> m = linfit.fit("cbind(u, v) ~ A", data)
    >>> m["v"].formula
    'v ~ A'
    """

    def __init__(self, formula: str, models: Sequence[Model], residual_root: Array) -> None:
        self.formula = formula
        self._models = {model._fit.layout.response.strip("`"): model for model in models}
        self.responses = list(self._models)
        self._first = models[0]._fit
        fits = [(model._fit.span, model._fit.solution.coefficients) for model in models]
        self._fitted = Responses.of(self.responses, self._first.layout, fits, residual_root)

    def __getitem__(self, response: str) -> Model:
        if not isinstance(response, str) or response not in self._models:
            raise unknown("response", response, self._models)
        return self._models[response]

    def __iter__(self) -> Iterator[str]:
        return iter(self._models)

    if not TYPE_CHECKING:  # type checkers would take any attribute as valid

        def __getattr__(self, name: str) -> NoReturn:
            if name.startswith("_") or not hasattr(Model, name):
                raise AttributeError(f"'MultivariateModel' object has no attribute {name!r}")
            raise OtherModel(
                f"{name} suits a model of one response. Choose it first, as in m[{self.responses[0]!r}].{name}."
            )

    def anova(self, type: Literal[1, 2, 3, 4] | None = None) -> Result:
        """The analysis of variance of each response on its own.

        Parameters
        ----------
        type : {1, 2, 3, 4}, optional
            Which sums of squares. The default follows `like`.

        Returns
        -------
        Result
            The tables of `Model.anova`, with rows (response, term).

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
        >>> m = linfit.fit("cbind(u, v) ~ A", data)
        >>> m.anova().table["F"].dropna().round(2).to_dict()
        {('u', 'A'): 12.88, ('v', 'A'): 3.35}
        """
        results = {name: model.anova(type) for name, model in self._models.items()}
        table = pd.concat({name: result.table for name, result in results.items()}, names=["response", "term"])
        notes = [note for result in results.values() for note in result.notes]
        return Result(f"{results[self.responses[0]].title} of each response", table, notes)

    def manova(
        self,
        error: str | None = None,
        transform: ArrayLike | pd.DataFrame | None = None,
        *,
        type: Literal[1, 2, 3, 4] | None = None,
        contrasts: Mapping[str, object] | None = None,
    ) -> Manova:
        """The multivariate analysis of variance (MANOVA): Wilks's, Pillai's, Hotelling and Lawley's, and Roy's tests.

        Parameters
        ----------
        error : str, optional
            A term of the model to test against in place of the residual, such as the whole plots of a split plot.
        transform : matrix or frame, optional
            A row for each new response to be tested, with a weight for each of the model's, as in SAS's M=. A frame's
            columns are matched to the responses by name, and those that it lacks get 0.
        type : {1, 2, 3, 4}, optional
            Which sums of squares and products. The default is that of `anova`: 3, or 1 with `like="r"`.
        contrasts : dict, optional
            Labels, each with rows as for `Model.contrast`, to be tested in place of the terms.

        Returns
        -------
        Manova
            Rows (term, `wilks pillai hotelling-lawley roy`), and columns `value df den_df F p`.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
        >>> m = linfit.fit("cbind(u, v) ~ A", data)
        >>> m.manova().table["p"].round(4).loc["A"].to_dict()
        {'wilks': 0.0315, 'pillai': 0.0539, 'hotelling-lawley': 0.0369, 'roy': 0.0058}
        """
        if contrasts is not None and not (isinstance(contrasts, Mapping) and contrasts):
            raise LinfitError("contrasts= takes a dict of labels and rows, such as {'first two': 'A 1 -1'}.")
        axes = None if contrasts is None else {str(label): self._axes(label, rows) for label, rows in contrasts.items()}
        return manova(self._fitted, error, transform, type_of(self._first, type), axes)

    def _axes(self, label: str, rows: object) -> Array:
        functions = read_statement(self._first, rows)[0]
        if not functions.estimable.all():
            raise LinfitError(f"The contrast {label!r} is not estimable. Try its rows with one response's estimate().")
        return orthonormal_basis(functions.rows[functions.independent()].T).T

    def repeated(
        self,
        within: Mapping[str, Iterable[object] | int],
        *,
        type: Literal[1, 2, 3, 4] | None = None,
        observed: str | Iterable[str] = (),
    ) -> Repeated:
        """The repeated-measures analysis of variance, where the responses are readings of one quantity on a subject.

        For data with a row for each reading, see `linfit.repeated`.

        Parameters
        ----------
        within : dict
            Each within-subject factor, with its levels or their number. The responses are their cells, in order, with
            the last factor varying fastest.
        type : {1, 2, 3, 4}, optional
            Which sums of squares, for the between-subject terms. The default is 3, or 1 with `like="r"`.
        observed : list of str
            Variables that were observed and not assigned, such as sex. They change generalized eta squared alone.

        Returns
        -------
        Repeated
            With the tables `between`, `within`, `sphericity` and `multivariate`, and the method `contrasts`.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
        >>> m = linfit.fit("cbind(u, v) ~ A", data)
        >>> m.repeated({"time": ["before", "after"]}).within.table.index.tolist()
        ['time', 'time:A']
        """
        factors = read_within(within, self.responses)
        notes = [*self._first.layout.notes, f"The responses, in the order of the cells: {listed(self.responses, 30)}."]
        return Repeated(self.formula, self._fitted, factors, type_of(self._first, type), observed, notes)

    def residual_covariance(self, *, correlation: bool = False) -> Result:
        """The covariances of the responses' errors: E over its degrees of freedom.

        Parameters
        ----------
        correlation : bool
            Whether to give the partial correlations instead.

        Returns
        -------
        Result
            A row and a column for each response.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
        >>> m = linfit.fit("cbind(u, v) ~ A", data)
        >>> m.residual_covariance(correlation=True).table.loc["u", "v"].round(3).item()
        0.206
        """
        fitted = self._fitted
        fitted.require_error()
        root = fitted.residual_root / fitted.residual_df**0.5
        title = "Covariances of the residuals"
        if check_flag("correlation", correlation):
            lengths = np.linalg.norm(fitted.residual_root, axis=0)
            root = fitted.residual_root / np.where(lengths > fitted.floors(np.eye(len(lengths))), lengths, np.nan)
            title = "Partial correlations of the responses"
        table = pd.DataFrame(root.T @ root, self.responses, self.responses)
        return Result(title, table, [f"On {fitted.residual_df:,} df."], statistics=False)

    def summary(self) -> Report:
        """The multivariate tests, if the responses allow them, and the tests of each response.

        Returns
        -------
        Report

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
        >>> m = linfit.fit("cbind(u, v) ~ A", data)
        >>> [section.title for section in m.summary().sections]
        ['Type III multivariate tests', 'Type III tests of each response']
        """
        layout = self._first.layout
        sections = [self.anova()]
        notes = list(layout.notes)
        try:
            sections.insert(0, self.manova())
        except LinfitError as error:
            notes.append(str(error))
        facts = [("Formula", self.formula), ("Observations", f"{layout.n:,}")]
        return Report("Least squares for several responses", facts, sections, notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def export(self, path: str | os.PathLike[str], *results: Result | Report, plots: bool = True) -> None:
        """Write the summary to a file, followed by any further results.

        Parameters
        ----------
        path : str or path
            Its suffix names the format, as for `Model.export`.
        *results
            Results and reports, such as `m.repeated(...)` or `m["y1"].lsmeans("A")`.
        plots : bool
            Whether a document shows the plot of each result that has one.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
        >>> m = linfit.fit("cbind(u, v) ~ A", data)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     m.export(f"{folder}/manova.html", m.residual_covariance())
        """
        export([self.summary(), *results], path, plots=plots)

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Store the model for `linfit.load`. The multivariate tests need no rows of data.

        Parameters
        ----------
        path : str or path
            By custom it ends in ".linfit".
        data : bool
            Whether to store the rows that were used too, which residuals and diagnostics need.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
        >>> m = linfit.fit("cbind(u, v) ~ A", data)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     m.save(f"{folder}/m.linfit")
        ...     linfit.load(f"{folder}/m.linfit").responses
        ['u', 'v']
        """
        models = tuple(model._stored(data) for model in self._models.values())
        write_model(StoredResponses(self.formula, models, self._fitted.residual_root), path)
