"""What other tools' users write in a formula, and linfit would misread. It is refused before any value is read."""

from __future__ import annotations

from collections.abc import Collection

from linfit.covariance import STRUCTURES
from linfit.design.transforms import Functions, is_listed, unknown_function
from linfit.formula.expand import OPTION_CALLS
from linfit.formula.structures import structure_usage
from linfit.formula.syntax import Node
from linfit.formula.terms import Formula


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
    if name in OPTION_CALLS:
        return f"{name}() is a term of its own, added with +."
    if name == "interaction":
        return f"Write {':'.join(arg.text for arg in call.args)}."
    if name == "ordered":
        return "For polynomial contrasts write C(A, contr.poly); for an order, C(A, levels=[...])."
    if name == "cbind":
        return "cbind() stands alone before the ~."
    if name in STRUCTURES:
        spline = " formulaic's natural spline is cr()." if name == "cs" else ""
        return f"A covariance structure needs a bar. {structure_usage(name)}{spline}"
    if name in ("lag", "lead", "diff", "cumsum", "np.diff", "np.cumsum"):
        return (
            "Its value depends on the order of the rows and on their neighbours, so a row could not be predicted "
            "alone. Make that column first, as in data.groupby('id')['x'].shift(); for correlated errors write "
            "ar1(time | id)."
        )
    return ""


def check_squares(formula: Formula, factors: Collection[Node]) -> None:
    """SAS and JMP write a square as `x*x`, which the algebra of terms would reduce to `x`."""
    for variable, product in formula.self_crossed:
        if variable not in factors and variable in formula.variables:
            raise product.error(
                f"This crosses the covariate {variable.text} with itself, which would not square it. "
                f"For the square write I({variable.text}^2)."
            )
