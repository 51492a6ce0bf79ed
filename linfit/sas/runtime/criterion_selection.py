"""The choice of effects in a least-squares model, as PROC GLMSELECT makes it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import LinfitError
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.runtime.parts import layout_of
from linfit.sas.runtime.regression import Regression
from linfit.sas.runtime.selection import criteria

CRITERIA = ("adjrsq", "aic", "aicc", "bic", "cp", "sbc")
Subset = frozenset[int]


class _Models:
    """The criteria of the models with some of the terms, from the triangle of [X y]."""

    def __init__(self, model: Model) -> None:
        self.fit = fit = Regression(model)
        self.layout = layout_of(model)
        columns = fit.centred(np.column_stack([fit.x, fit.y]))
        lengths = np.linalg.norm(columns, axis=0)
        self.total = lengths[-1] ** 2
        if not (fit.sse > 1e-20 * self.total and model.stats["df_resid"] > 0):
            raise LinfitError("The model with every effect fits exactly, so the criteria cannot be compared.")
        self.triangle = np.linalg.qr(columns / np.where(lengths > 0, lengths, 1)).R
        self.known: dict[Subset, dict[str, float]] = {}

    def __getitem__(self, terms: Subset) -> dict[str, float]:
        if terms not in self.known:
            x = self.triangle[:, :-1][:, np.isin(self.layout.owners, list(terms))]
            y = self.triangle[:, -1]
            slopes, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-9)
            sse = self.total * ((y - x @ slopes) ** 2).sum()
            n = self.fit.model.stats["n"]
            p = int(rank) + self.fit.intercept
            values = criteria(np.array([sse]), np.array([p]), n, self.total, self.fit.mse, self.fit.intercept)
            own = {name: float(value[0]) for name, value in values.items()}
            # GLMSELECT keeps the constant of the likelihood that REG's AIC drops.
            own["aicc"] = own["aic"] - 2 * p + n * (n + p) / (n - p - 2) if n > p + 2 else np.inf
            own["aic"] += n + 2
            self.known[terms] = own | {"parameters": p}
        return self.known[terms]

    def loss(self, terms: Subset, criterion: str) -> float:
        return self[terms][criterion] * (-1 if criterion == "adjrsq" else 1)

    def test(self, first: Subset, second: Subset) -> tuple[float, float]:
        """F and p for the term by which two models differ."""
        small = self[first & second]
        large = self[first | second]
        df = large["parameters"] - small["parameters"]
        ratio = max(small["sse"] - large["sse"], 0) / df / large["mse"] if df else 0.0
        return ratio, float(special.fdtrc(df or 1, self.fit.model.stats["n"] - large["parameters"], ratio))


def _path(
    models: _Models, method: str, select: str, stop: str, enter: float, stay: float, fixed: int
) -> Iterator[Subset]:
    numbers = [at for at, term in enumerate(models.layout.terms) if term.variables]
    chosen = frozenset(numbers if method == "backward" else numbers[:fixed])
    seen = set()

    def rank(other: Subset) -> tuple[float, float]:
        if select != "sl":
            return models.loss(other, select), 0
        ratio, p = models.test(chosen, other)
        return (p, -ratio) if other > chosen else (-p, ratio)

    def gains(other: Subset, criterion: str) -> bool:
        if criterion == "sl":
            p = models.test(chosen, other)[1]
            return p < enter if other > chosen else p > stay
        return criterion == "none" or models.loss(other, criterion) < models.loss(chosen, criterion)

    while chosen not in seen:
        seen.add(chosen)
        yield chosen
        removals = [chosen - {at} for at in numbers[fixed:] if at in chosen and method != "forward"]
        additions = [chosen | {at} for at in numbers if at not in chosen and method != "backward"]
        additions = [own for own in additions if models[own]["parameters"] > models[chosen]["parameters"]]
        moves = [min(own, key=rank) for own in (removals, additions) if own]
        moves = [own for own in moves if method != "stepwise" or gains(own, select)]
        if moves and gains(moves[0], stop):
            chosen = moves[0]


class CriterionSelection(Result):
    """The steps by the criterion `select`, until `stop` gets worse. `formula` is the last, or the best by `choose`."""

    def __init__(
        self,
        model: Model,
        method: str,
        select: str = "sbc",
        stop: str | None = None,
        choose: str | None = None,
        enter: float | None = None,
        stay: float | None = None,
        include: int = 0,
    ) -> None:
        models = _Models(model)
        terms = models.layout.terms
        enter = enter or (0.5 if method == "forward" else 0.15)
        stay = stay or (0.1 if method == "backward" else 0.15)
        path = list(_path(models, method, select, stop or select, enter, stay, include))
        chosen = min(path, key=lambda own: models.loss(own, choose)) if choose else path[-1]

        def labels(numbers: Subset) -> str:
            return " + ".join(terms[at].label for at in sorted(numbers))

        rows = []
        for before, after in zip([path[0], *path], path, strict=False):
            ratio, p = models.test(before, after) if before != after else (np.nan, np.nan)
            values = {name: models[after][name] for name in ("parameters", "rsquare", *CRITERIA)}
            rows.append(
                {"entered": labels(after - before), "removed": labels(before - after), **values, "F": ratio, "p": p}
            )
        right = f"{labels(chosen) or '1'}{'' if models.fit.intercept else ' - 1'}"
        self.formula = f"{model.formula.partition(' ~ ')[0]} ~ {right}"
        notes = [
            f"Step {path.index(chosen)} is chosen.",
            "The tests and limits of the chosen model take no account of its having been chosen.",
        ]
        table = pd.DataFrame(rows, pd.RangeIndex(len(rows), name="step"))
        super().__init__(f"Selection by {method.upper()} on {select.upper()}", table, notes)
