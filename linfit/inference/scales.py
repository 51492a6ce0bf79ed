"""From the scale of the linear model back to that of the response."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice
from linfit._base.notes import Note
from linfit.contract.links import LINKS, Link, Step
from linfit.contract.solution import Fit
from linfit.design.layout import Layout
from linfit.design.transforms import Evaluator
from linfit.formula.syntax import Node, column_names, parse_tree
from linfit.formula.terms import label_of

Scale = Literal["link", "response"]

_LINEAR = ("shift", "scale")
_CALLS: dict[str, tuple[Step, ...]] = {
    **{name: LINKS[name].steps for name in ("log", "log2", "log10", "log1p", "logit", "sqrt")},
    "I": (),
    "reciprocal": LINKS["inverse"].steps,
    "square": (("power", 2),),
    "asin": (("arcsin", 0),),
    "arcsin": (("arcsin", 0),),
}


def response_link(fit: Fit, scale: Scale) -> Link | None:
    """The link and the response's transform that `scale` asks to undo, or None if there is nothing to do."""
    if check_choice("scale", scale, ("link", "response")) == "link":
        return None
    link = LINKS[fit.solution.link]
    transform = _transform(fit)
    if link.steps and not transform:
        return replace(link, ratio=fit.solution.ratio or link.ratio)
    if transform is None:
        raise LinfitError(
            f"scale='response' cannot undo {fit.layout.response}. It undoes logarithms, logit, asin, powers and "
            "arithmetic with numbers, of one column. Transform the limits in .table yourself."
        )
    steps = link.steps + transform
    return Link(steps, _ratio_name(steps)) if steps else None


def quantity(fit: Fit, back_transformed: bool, slope_of: str | None = None) -> str:
    """What means measure, for the axis of a plot."""
    solution = fit.solution
    response = parse_tree(fit.layout.response)
    name = label_of(response)
    if solution.origin is not None and solution.ratio:  # relative, as in a Cox model
        name = f"{'' if back_transformed else 'log '}relative {solution.ratio.removesuffix(' ratio')}"
    elif back_transformed and solution.predictors is not None:
        name = "probability"
    elif back_transformed and _transform(fit):
        name = next(iter(column_names(response)))
    elif not back_transformed and solution.link != "identity":
        name = f"{name} ({solution.link} scale)"
    return f"slope of {name} on {slope_of}" if slope_of else name


def unit_notes(fit: Fit) -> list[str]:
    """For a table whose link is undone, if the response is arithmetic that stays as it is."""
    response = parse_tree(fit.layout.response)
    stays = response.op == "call" and response.value == "I" and fit.solution.link != "identity" and not _transform(fit)
    return [Note(f"The response scale is that of {response.text}, as written.", "scale")] if stays else []


def _transform(fit: Fit) -> tuple[Step, ...] | None:
    """The steps from the response as written to its column. Under a link, a mere change of unit is the response."""
    steps = _steps(parse_tree(fit.layout.response), fit.layout)
    if steps and fit.solution.link != "identity" and all(name in _LINEAR for name, _ in steps):
        return ()
    return steps


def _steps(node: Node, layout: Layout) -> tuple[Step, ...] | None:
    """None unless the expression reads one column once, through functions that can be undone."""
    if node.op == "name":
        return ()
    variable = [position for position, arg in enumerate(node.args) if column_names(arg)]
    if len(variable) != 1:
        return None
    outer = _outer_steps(node, variable[0], layout)
    inner = _steps(node.args[variable[0]], layout)
    return None if outer is None or inner is None else outer + inner


def _outer_steps(node: Node, position: int, layout: Layout) -> tuple[Step, ...] | None:
    """The steps of one operator or call, whose argument at `position` is the only one that is not a number."""
    name = node.value.removeprefix("numpy.").removeprefix("np.") if node.op == "call" else node.op
    if "spread" in (state := layout.states.get(node.text, {})):
        return ("scale", 1 / float(state["spread"][0])), ("shift", -float(state["centre"][0]))
    others = [arg.args[1] if arg.op == "=" else arg for i, arg in enumerate(node.args) if i != position]
    if not others:
        return (("scale", -1),) if name == "neg" else _CALLS.get(name)
    if name not in ("+", "*", "/", "^", "power", "log"):
        return None
    constants = [_constant(other) for other in others]
    constant = float(np.prod(constants))
    if name == "+":
        return (("shift", sum(constants)),)
    if constant == 0:
        return None
    if name == "*":
        return (("scale", constant),)
    if name == "/":
        return (("scale", 1 / constant),) if position == 0 else (("scale", constant), ("inverse", 0))
    if position != 0:
        return None
    if name == "log":
        return ("scale", 1 / float(np.log(constant))), ("log", 0)
    if abs(constant) == 1:
        return () if constant == 1 else LINKS["inverse"].steps
    return (("power", constant),)


def _constant(node: Node) -> float:
    return float(Evaluator({}).column(Node("call", (node,), "c"), 1)[0, 0])


def _ratio_name(steps: tuple[Step, ...]) -> str | None:
    """A difference is a ratio if one logarithm or logit is all that bends, and nothing is added inside it."""
    names = [name for name, _ in steps]
    bends = [name for name in names if name not in _LINEAR]
    if bends not in (["log"], ["logit"]) or "shift" in names[names.index(bends[0]) :]:
        return None
    return LINKS[bends[0]].ratio


def ratio_link(link: Link) -> Link:
    """What turns a difference on the scale of `link` into a ratio."""
    bend = next(position for position, (name, _) in enumerate(link.steps) if name not in _LINEAR)
    scales = tuple(step for step in link.steps[:bend] if step[0] == "scale")
    return Link((*scales, ("log", 0)), link.ratio)


def is_logarithm(link: Link | None) -> bool:
    """Whether one back-transformation serves both means and their ratios. It does not for a logit."""
    return link is not None and link.ratio is not None and link.steps == ratio_link(link).steps


def transform_columns(columns: dict[str, Array], link: Link) -> None:
    """Back-transform estimates and limits in place. The standard error is by the delta method; tests do not change."""
    eta = columns["estimate"]
    for lower, upper in (("lower", "upper"), ("lower_adj", "upper_adj")):
        if lower in columns:
            columns[lower], columns[upper] = link.limits(eta, columns[lower], columns[upper])
    with np.errstate(all="ignore"):
        columns["se"] = columns["se"] * np.abs(link.slope(eta))
        columns["estimate"] = link.inverse(eta)
