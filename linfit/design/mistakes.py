"""What other tools' users write in a formula, and linfit would misread. It is refused before any value is read."""

from __future__ import annotations

from collections.abc import Collection

from linfit.design.transforms import Functions, is_listed, unknown_function
from linfit.formula.expand import STRUCTURES, residual_usage
from linfit.formula.syntax import Node
from linfit.formula.terms import Formula, label_of


def check_calls(formula: Formula, functions: Functions, columns: Collection[str]) -> None:
    for call in formula.calls:
        if call.value in functions or is_listed(call):
            continue
        remedies = [_remedy(call)]
        if call.value in columns:
            nested = f"{call.text.partition('(')[0]}[{', '.join(arg.text for arg in call.args)}]"
            remedies.append(f"{call.value} is a column, and nesting is written with square brackets: {nested}.")
        if not any(remedies):
            raise unknown_function(call)
        raise call.error(" ".join([f"Unknown function {call.value!r}.", *filter(None, remedies)]))


def _remedy(call: Node) -> str:
    name = call.value
    columns = [label_of(arg) for arg in call.args]
    if name in ("offset", "strata", "cluster"):
        if any(arg.op != "name" for arg in call.args):
            return f"Make this a column of the data, and give its name to fit as {name}=."
        return f"Remove it from the formula, and give fit {name}={columns[0] if len(columns) == 1 else columns!r}."
    if name == "cbind":
        return (
            f"For events out of trials write {call.args[0].text} ~ ..., with family='binomial' and trials= the column "
            "of totals. For several responses use fit_by(responses=[...])."
        )
    if name in STRUCTURES:
        return f"A residual covariance needs a bar. {residual_usage(name)}"
    if name == "relevel":
        return "To order a factor's levels, make the column a pandas Categorical."
    return ""


def check_squares(formula: Formula, factors: Collection[Node]) -> None:
    """SAS and JMP write a square as `x*x`, which the algebra of terms would reduce to `x`."""
    for variable, product in formula.self_crossed:
        if variable not in factors and variable in formula.variables:
            raise product.error(
                f"This crosses the covariate {variable.text} with itself, which would not square it. "
                f"For the square write I({variable.text}^2)."
            )
