"""PROC GLM's MEANS, TEST and E=, under the names that translated programs call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from linfit.inference.lsmeans import arithmetic
from linfit.model import Model
from linfit.model.base import parts_of
from linfit.report.result import Result
from linfit.sas.runtime.parts import design_of, layout_of

Type = Literal[1, 2, 3, 4]


def with_error(model: Model, effect: str, *, type: Type = 3) -> Model:
    """The least-squares model with the mean square of `effect` as its error. This is `Model.with_error`.

    Parameters
    ----------
    model : Model
    effect : str
        The error term of E=.
    type : {1, 2, 3, 4}
        The type of its mean square, as ETYPE= gives it.

    Returns
    -------
    Model

    Examples
    --------
    >>> import linfit.sas
    >>> m = linfit.fit("y ~ A + C(B)[A]", linfit.datasets.load("nested"))
    >>> linfit.sas.with_error(m, "B[A]").lsmeans("A").table["df"].tolist()
    [8.0, 8.0, 8.0, 8.0]
    """
    return model.with_error(effect, type=type)


def effect_tests(model: Model, effects: Sequence[str], *, type: Type = 3) -> Result:
    """The rows of `model.anova(type)` for some effects, as the TEST statement lists them.

    Parameters
    ----------
    model : Model
    effects : list of str
    type : {1, 2, 3, 4}

    Returns
    -------
    Result

    Examples
    --------
    >>> import linfit.sas
    >>> m = linfit.fit("y ~ A + C(B)[A]", linfit.datasets.load("nested"))
    >>> linfit.sas.effect_tests(m, ["A"]).table.index.tolist()
    ['A']
    """
    layout = layout_of(model)
    found = model.anova(type)
    labels = [layout.terms[layout.term_number(effect)].label for effect in effects]
    return Result(found.title, found.table.iloc[list(map(list(found.table.index).index, labels))], found.notes)


class ArithmeticMeans(arithmetic.ArithmeticMeans):
    """The means of the response in the cells of an effect, not adjusted for the rest. `Model.means` gives the same.

    Parameters
    ----------
    model : Model
        A least-squares fit that holds its rows.
    effect : str
    error : str, optional
        The term whose mean square is the error of comparisons. The default is the residual.
    type : {1, 2, 3, 4}
        The type of that mean square.

    Examples
    --------
    >>> import linfit.sas
    >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested"))
    >>> linfit.sas.ArithmeticMeans(m, "A").table["n"].tolist()
    [6, 6, 6, 6]
    """

    def __init__(self, model: Model, effect: str, *, error: str | None = None, type: Type = 3) -> None:
        tested = model if error is None else model.with_error(error, type=type)
        design = design_of(model, "MEANS")
        super().__init__(parts_of(tested).fit, design, design.response, design.weights, effect)
