"""The algebra of terms: a formula's tree to its list of fixed, random and residual terms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce

from linfit._base import limits
from linfit._base.errors import LinfitError
from linfit.formula.syntax import COMPARISONS, Node, column_names, parse_tree, quoted
from linfit.formula.terms import Effect, Formula, RandomSpec, ResidualSpec, label_of

RANDOM_WORDS = ("random", "変量効果")
STRUCTURES = {name: name for name in ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "sp_exp", "diag")}
STRUCTURES |= {"un": "us", "arh1": "ar1h", "ante1": "adh"}
_INTERCEPT = Effect()

Item = Effect | RandomSpec | ResidualSpec


def parse_formula(text: str, columns: Sequence[str] = ()) -> Formula:
    """Expand a formula. `columns` are what `.` stands for, less the response."""
    tree = parse_tree(text)
    return _parse_formula(text, tuple(columns) if _has_dot(tree) else ())


def parse_effect(text: str) -> Effect:
    """The term that text such as "A:B", "A*B" or "B[A]" names."""
    tree = parse_tree(text)
    if tree.op == "+":
        raise tree.error("Name one term, such as 'A' or 'A:B'.")
    return reduce(Effect.times, _Expander(()).effects(tree), _INTERCEPT)


def residual_usage(name: str) -> str:
    """How a residual covariance structure is written."""
    times = "x, y" if name == "sp_exp" else "visit"
    return f"Write {name}({times} | subject), or {name}({times} | group / subject) for a matrix per group."


def _has_dot(node: Node) -> bool:
    return node.op == "dot" or any(map(_has_dot, node.args))


@lru_cache(maxsize=256)
def _parse_formula(text: str, columns: tuple[str, ...]) -> Formula:
    tree = parse_tree(text)
    if tree.op != "~":
        raise tree.error('A formula needs a response and a ~, as in "y ~ A + x".')
    left, right = tree.args
    if left.op not in ("name", "call", "empty"):
        raise left.error(
            "The response must be one column or one call. Write I(...) for arithmetic, "
            "or use fit_by(responses=[...]) for several responses."
        )
    response = None if left.op == "empty" else left
    taken = column_names(left) + _grouping_columns(right)
    expander = _Expander([name for name in columns if name not in taken])
    items = expander.sum(right, [_INTERCEPT])
    residuals = [item for item in items if isinstance(item, ResidualSpec)]
    if len(residuals) > 1:
        raise LinfitError(f"A model has one residual covariance, but {residuals[1].label} is a second. Remove one.")
    fixed = {item.key for item in items if isinstance(item, Effect)}
    for node, effects in expander.marked:
        if all(effect.key in fixed for effect in effects):
            raise node.error("This term is both fixed and random. Keep one of the two.")
    terms = [
        item
        for item in items
        if not isinstance(item, ResidualSpec) and item != _INTERCEPT
        if not (isinstance(item, RandomSpec) and item.marked and item.group.key in fixed)
    ]
    formula = Formula(
        text,
        response,
        _INTERCEPT in items,
        tuple(terms),
        next(iter(residuals), None),
        frozenset(expander.factors),
        tuple(expander.self_crossed.items()),
        tuple(expander.nestings.items()),
    )
    if response in formula.variables:
        raise left.error(f"{label_of(left)} is the response and also a term. Remove it from the right side.")
    return formula


def _grouping_columns(node: Node) -> tuple[str, ...]:
    """Columns after a bar or marked random, which `.` leaves out."""
    if node.op in ("|", "||", "&"):
        return column_names(node.args[0 if node.op == "&" else 1])
    return tuple(name for arg in node.args for name in _grouping_columns(arg))


def _identity(item: Item) -> object:
    if isinstance(item, RandomSpec):
        return item.group.key, frozenset(slope.key for slope in item.slopes)
    return item.key if isinstance(item, Effect) else item


def _distinct(items: Iterable[Item], node: Node) -> dict[object, Item]:
    found: dict[object, Item] = {}
    for item in items:
        found.setdefault(_identity(item), item)
        if len(found) > limits.TERMS + 1:
            raise _too_many(node)
    return found


def _too_many(node: Node) -> LinfitError:
    return node.error(f"This expands to more than {limits.TERMS:,} terms. Keep the low orders, as in (A + B + C)^2.")


class _Expander:
    def __init__(self, dot_columns: Sequence[str]) -> None:
        self.dot_columns = dot_columns
        self.factors: set[Node] = set()
        self.marked: list[tuple[Node, list[Effect]]] = []
        self.spellings: dict[Node, Node] = {}
        self.self_crossed: dict[Node, Node] = {}
        self.nestings: dict[Node, tuple[Node, ...]] = {}
        self.products = 0

    def sum(self, node: Node, start: Sequence[Item] = ()) -> list[Item]:
        found = _distinct(start, node)
        parts = node.args if node.op == "+" else (node,)
        for part in parts:
            removing = part.op == "neg"
            operand = part.args[0] if removing else part
            if operand.op == "number" and float(operand.value) in (0, 1):
                removing = removing == (float(operand.value) == 1)
                items = [_INTERCEPT]
            elif operand.op == "+" and not removing:
                found = _distinct(self.sum(operand, list(found.values())), node)
                continue
            else:
                items = self.items(operand)  # type: ignore[assignment]
            self._check_both_roles(operand, parts)
            for item in items:
                if removing:
                    found.pop(_identity(item), None)
                else:
                    found.setdefault(_identity(item), item)
            if len(found) > limits.TERMS + 1:
                raise _too_many(node)
        return list(found.values())

    @staticmethod
    def _check_both_roles(node: Node, siblings: Sequence[Node]) -> None:
        if node.op == "call" and node.value in ("C", "factor") and node.args[0] in siblings:
            name = node.args[0].text
            raise node.error(
                f"{name} is written as a covariate and as a factor. For both, write I({name}) + C({name})."
            )

    def effects(self, node: Node) -> list[Effect]:
        for part in node.args if node.op == "+" else ():
            if (part.args[0] if part.op == "neg" else part).op == "number":
                raise part.error("The intercept is set outside all products. Write it at the end, as in A/x - 1.")
        items = self.items(node)
        if not all(isinstance(item, Effect) for item in items):
            raise node.error(
                "A random or residual term cannot be crossed or nested. Add it with +; a random slope is (x | g)."
            )
        return items  # type: ignore[return-value]

    def items(self, node: Node) -> list[Item]:
        match node.op:
            case "+":
                return self.sum(node)
            case "name":
                return [Effect((node,))]
            case "dot":
                return list(_distinct((Effect((parse_tree(quoted(c)),)) for c in self.dot_columns), node).values())
            case "call":
                return [self._call(node)]
            case "number" if float(node.value) == 1:
                return [_INTERCEPT]
            case ":" | "%in%" | "*" | "/":
                return self._product(node)
            case "^":
                return self._power(node)
            case "nest":
                return list(self._nested(node))
            case "&":
                return self._marked(node)
            case "|" | "||":
                return self._bar(node)
            case "~":
                raise node.error("A formula has one ~.")
        if node.op in ("number", *COMPARISONS):
            raise node.error("This is not a term. Put arithmetic in I(...), and an odd column name in `backticks`.")
        raise node.error("This is not a term. Join terms with +, and put an odd column name in `backticks`.")

    def _cross(self, left: Sequence[Effect], right: Sequence[Effect], node: Node) -> list[Effect]:
        self.products += len(left) * len(right)
        if self.products > 25 * limits.TERMS:
            raise _too_many(node)
        return list(_distinct((a.times(b) for a in left for b in right), node).values())  # type: ignore[arg-type]

    def _product(self, node: Node) -> list[Item]:
        left, right = (self.effects(arg) for arg in node.args)
        before, after = (dict.fromkeys(v for effect in side for v in effect.variables) for side in (left, right))
        if node.op in ("*", ":"):
            self.self_crossed |= {variable: node for variable in before if variable in after}
        else:
            inner, outer = (after, before) if node.op == "/" else (before, after)
            self._note_nesting(inner, outer)
        if node.op == "/":
            effects = left + self._cross([reduce(Effect.times, left, _INTERCEPT)], right, node)
        else:
            effects = (left + right if node.op == "*" else []) + self._cross(left, right, node)
        return list(_distinct(effects, node).values())

    def _note_nesting(self, inner: Iterable[Node], outer: Iterable[Node]) -> None:
        parents = tuple(outer)
        for variable in inner:
            if variable not in parents:
                self.nestings[variable] = tuple(dict.fromkeys(self.nestings.get(variable, ()) + parents))

    def _power(self, node: Node) -> list[Item]:
        base = self.effects(node.args[0])
        exponent = node.args[1]
        if exponent.op != "number" or not exponent.value.isdigit() or not exponent.value.strip("0"):
            raise exponent.error("The power of a sum of terms is a whole number from 1. For arithmetic write I(x^2).")
        if len(base) == 1 and float(exponent.value) > 1:
            raise node.error(
                f"Outside a call, ^ crosses terms, so this would do nothing. For a power write I({node.text})."
            )
        effects = base
        for _ in range(int(min(float(exponent.value), len(base))) - 1):
            effects = list(_distinct(effects + self._cross(effects, base, node), node).values())  # type: ignore[arg-type]
        return list(effects)

    def _nested(self, node: Node) -> Iterable[Effect]:
        parents = reduce(Effect.times, [effect for arg in node.args[1:] for effect in self.effects(arg)], _INTERCEPT)
        if not parents.variables:
            raise node.error("Name the factors that this is nested in, as in B[A].")
        self.factors.update(parents.variables)
        for effect in self.effects(node.args[0]):
            if not effect.key - parents.key:
                raise node.error("A factor cannot be nested in itself.")
            self._note_nesting(effect.crossed, parents.variables)
            yield effect.times(Effect((), parents.variables))

    def _call(self, node: Node) -> Item:
        if any(arg.op == "|" for arg in node.args):
            return self._residual(node)
        if node.value in ("C", "factor", "as.factor"):
            if len(node.args) != 1 or node.args[0].op == "=":
                raise node.error(
                    f"{node.value}() takes one column. To order its levels make it a pandas Categorical; "
                    "to choose a coding use coefficients(coding=...)."
                )
            inner = node.args[0] if node.args[0].op == "name" else node
            self.factors.add(inner)
            node = inner
        return Effect((self.spellings.setdefault(node, node),))

    def _marked(self, node: Node) -> list[Item]:
        product, word = node.args
        if word.op != "name" or word.value.casefold() not in RANDOM_WORDS:
            raise word.error("Only Random may follow &, at the end of a term, as in B[A]&Random.")
        effects = self.effects(product)
        if _INTERCEPT in effects or not effects:
            raise product.error("Name the factors that are random, as in Block&Random.")
        self.marked.append((node, effects))
        self.factors.update(variable for effect in effects for variable in effect.variables)
        return [RandomSpec(effect, marked=True) for effect in effects]

    def _groups(self, node: Node) -> list[Effect]:
        if node.op == "/":
            outer = self._groups(node.args[0])
            parents = Effect((), outer[-1].variables)
            return outer + [effect.times(parents) for effect in self._groups(node.args[1])]
        groups = self.effects(node)
        if not groups or not all(group.crossed for group in groups):
            raise node.error("Name a grouping factor after the bar, as in (1 | subject).")
        self.factors.update(variable for group in groups for variable in group.variables)
        return groups

    def _bar(self, node: Node) -> list[Item]:
        if not node.source[: node.start].rstrip("-+ \t\n").endswith("("):
            raise node.error("A term with a bar needs its own parentheses, as in y ~ x + (1 | g).")
        slopes = self.sum(node.args[0], [_INTERCEPT])
        if not slopes or not all(isinstance(slope, Effect) for slope in slopes):
            raise node.error("Before the bar write 1, covariates or factors, as in (1 + x | g).")
        ordered = sorted((s for s in slopes if isinstance(s, Effect)), key=lambda slope: len(slope.variables))
        blocks = [tuple(ordered)] if node.op == "|" else [(slope,) for slope in ordered]
        return [
            RandomSpec(group, block, correlated=node.op == "|")
            for group in self._groups(node.args[1])
            for block in blocks
        ]

    def _residual(self, node: Node) -> ResidualSpec:
        if node.value not in STRUCTURES:
            raise node.error(
                f"Unknown covariance structure {node.value!r}. Choose from: {', '.join(STRUCTURES)}. "
                "If a random term is meant, put a + before it."
            )
        structure = STRUCTURES[node.value]
        bar = node.args[-1]
        usage = residual_usage(node.value)
        if bar.op != "|":
            raise node.error(usage)
        times = (*node.args[:-1], bar.args[0])
        times = tuple(t.args[0] if t.op == "call" and t.value in ("C", "factor") else t for t in times)
        if any(time.op != "name" for time in times) or (len(times) > 1 and structure != "sp_exp"):
            raise node.error(usage)
        if bar.args[1].op == "number":
            raise bar.args[1].error(
                "To take all rows as one subject, add a constant column, as in data.assign(whole=1), and name it here."
            )
        sides = [self._groups(side) for side in (bar.args[1].args if bar.args[1].op == "/" else bar.args[1:])]
        if any(len(side) != 1 for side in sides):
            raise node.error(usage)
        group = sides[0][0].variables if len(sides) == 2 else ()
        return ResidualSpec(structure, times, sides[-1][0].variables, group, node.text)
