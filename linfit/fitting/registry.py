"""Estimators by name."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from importlib import import_module

from linfit._base.errors import LinfitError, check_choice, listed
from linfit._base.hints import hint_for
from linfit.contract.estimator import Estimator
from linfit.formula.terms import Formula

_BUILT_IN = {
    "ols": "least_squares.ols.OLS",
    "ems": "least_squares.ems.EMS",
    "reml": "lmm.estimator.REML",
    "ml": "lmm.estimator.ML",
    "glm": "glm.GLM",
    "glmm": "glmm.GLMM",
    "cox": "cox.Cox",
    "rspl": "pseudo.RSPL",
    "mspl": "pseudo.MSPL",
    "rmpl": "pseudo.RMPL",
    "mmpl": "pseudo.MMPL",
    "gee": "gee.GEE",
    "multinomial": "categorical.Multinomial",
}
ENTRY_POINTS = "linfit.estimators"


def estimator_class(name: str) -> type[Estimator]:
    if not (isinstance(name, str) and name in _BUILT_IN):
        return _registered_class(name)
    module, _, cls = _BUILT_IN[name].rpartition(".")
    found: type[Estimator] = getattr(import_module(f"linfit.estimators.{module}"), cls)
    return found


def _registered_class(name: str) -> type[Estimator]:
    """The estimator that an installed package offers under `name`."""
    from importlib.metadata import entry_points

    offered = entry_points(group=ENTRY_POINTS)
    check_choice("method", name, [*_BUILT_IN, *sorted(offered.names)])
    targets = sorted({point.value for point in offered.select(name=name)})
    if len(targets) > 1:
        raise LinfitError(f"Several packages offer method {name!r}: {listed(targets)}. Give method= the class itself.")
    try:
        cls = offered[name].load()
    except Exception as error:
        raise LinfitError(
            f"Method {name!r} comes from {targets[0]}, which failed to load ({error!r}). Reinstall that package."
        ) from error
    if not (isinstance(cls, type) and issubclass(cls, Estimator) and getattr(cls, "name", None) == name):
        raise LinfitError(f"{targets[0]} must be a subclass of linfit.Estimator with name = {name!r}. Tell its author.")
    return cls


def default_method(formula: Formula, options: Mapping[str, object]) -> str:
    if formula.response is not None and (formula.response.op, formula.response.value) == ("call", "Surv"):
        return "cox"
    if "family" in options and formula.residual:
        raise LinfitError(
            f"With family= and {formula.residual.label} there is no likelihood to maximize. Give method='gee' for a "
            "working correlation, or method='rspl' for pseudo-likelihood as in PROC GLIMMIX."
        )
    if "family" in options:
        return "glmm" if formula.random else "glm"
    return "reml" if formula.random or formula.residual else "ols"


def _option_names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.init] if dataclasses.is_dataclass(cls) else []


def make_estimator(method: str | Estimator | None, formula: Formula, options: Mapping[str, object]) -> Estimator:
    """The estimator that the arguments of `fit` ask for."""
    if isinstance(method, Estimator):
        if options:
            raise LinfitError(f"Give {listed(options)} to the estimator object itself, or give method= as a name.")
        return method
    if isinstance(method, type) and issubclass(method, Estimator):
        cls = method
    else:
        name = default_method(formula, options) if method is None else method
        name = name.lower() if isinstance(name, str) and name.lower() in _BUILT_IN else name
        several_levels = name == "glm" and str(options.get("family")) in ("ordinal", "multinomial")
        cls = estimator_class("multinomial" if several_levels else name)
    known = _option_names(cls)
    for option in options:
        if option not in known:
            owners = [name for name in _BUILT_IN if option in _option_names(estimator_class(name))]
            elsewhere = f" It belongs to method {' or '.join(map(repr, owners))}." if owners else ""
            elsewhere += f" {hint}" if (hint := hint_for("option", option)) else ""
            if formula.random and owners and set(owners) <= {"glm", "cox", "gee", "multinomial", "ols"}:
                elsewhere += " That takes no random term."
            shared = "method, like, categorical, weights, freq, functions"
            raise LinfitError(
                f"Method {cls.name!r} has no option {option!r}.{elsewhere} It takes: {listed([*known, shared], 20)}."
            )
    return cls(**options)
