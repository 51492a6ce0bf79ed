"""The algebra of terms: a formula's tree to its list of fixed, random and residual terms."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import TypeVar

from linfit._base import limits
from linfit._base.errors import LinfitError
from linfit.covariance import STRUCTURES
from linfit.formula.factors import CodingSpec, unwrap_factor
from linfit.formula.parser import COMPARISONS
from linfit.formula.structures import coefficients_of, is_structure, read_structure, structure_usage
from linfit.formula.syntax import (
    FACTOR_CALLS,
    Node,
    column_names,
    free_constants,
    nodes_in,
    parse_tree,
    quoted,
    text_test,
    with_constants,
)
from linfit.formula.terms import Effect, Formula, RandomSpec, StructureSpec, label_of

RANDOM_WORDS = ("random", "変量効果")
OPTION_CALLS = ("offset", "strata", "cluster")
_INTERCEPT = Effect()

Item = Effect | RandomSpec | StructureSpec | Node  # a Node is one of the option calls
SomeItem = TypeVar("SomeItem", bound=Item)


def parse_formula(formula: object, columns: Sequence[str] = (), taken: Collection[str] = ()) -> Formula:
    """Expand a formula on data with these `columns`. A `.` stands for them, less the response and those `taken`."""
    tree = parse_tree(formula)
    dot = tuple(name for name in columns if name not in taken) if "." in tree.source and nodes_in(tree, "dot") else ()
    return _parse_formula(tree.source, dot, free_constants(columns) if columns else ())


def parse_effect(text: str) -> Effect:
    """The term that text such as "A:B", "A*B" or "B[A]" names."""
    tree = parse_tree(text)
    if tree.op == "+":
        raise tree.error("Name one term, such as 'A' or 'A:B'.")
    return reduce(Effect.times, _Expander(()).effects(tree), _INTERCEPT)


@lru_cache(maxsize=256)
def _parse_formula(text: str, columns: tuple[str, ...], constants: tuple[str, ...]) -> Formula:
    tree = with_constants(parse_tree(text), constants)
    if tree.op != "~":
        raise tree.error('A formula needs a response and a ~, as in "y ~ A + x".')
    left, right = tree.args
    if left.op not in ("name", "call", "empty"):
        raise left.error(
            "The response must be one column or one call. Write I(...) for arithmetic; for several responses "
            "write cbind(y1, y2), or use fit_by(responses=[...])."
        )
    taken = {(text_test(name) or [name])[0] for name in column_names(left) + _grouping_columns(right)}
    expander = _Expander([name for name in columns if name not in taken])
    items = expander.sum(right, [_INTERCEPT])
    residuals = [item for item in items if isinstance(item, StructureSpec)]
    if len(residuals) > 1:
        raise LinfitError(
            f"A model has one residual covariance, but {residuals[1].label} is a second. Remove one, or follow it "
            "with &Random."
        )
    if residuals and not residuals[0].times and not STRUCTURES[residuals[0].structure].exchangeable:
        raise LinfitError(f"{residuals[0].label} names no column. {structure_usage(residuals[0].structure)}")
    # The parts of a product marked random that are also written as fixed stay fixed, unless that leaves nothing.
    fixed = {item.key for item in items if isinstance(item, Effect)}
    fixed -= {key for keys in expander.marked if keys <= fixed for key in keys}
    terms = [
        item
        for item in items
        if isinstance(item, Effect | RandomSpec) and item != _INTERCEPT
        if not (isinstance(item, RandomSpec) and item.marked and item.group.key in fixed)
    ]
    formula = Formula(
        text,
        None if left.op == "empty" else left,
        _INTERCEPT in items,
        tuple(terms),
        next(iter(residuals), None),
        frozenset(expander.factors),
        tuple(expander.self_crossed.items()),
        tuple(expander.nestings.items()),
        tuple(expander.codings.items()),
        tuple(item for item in items if isinstance(item, Node)),
    )
    for response in formula.responses or [left]:
        if response in formula.variables:
            raise response.error(
                f"{label_of(response)} is the response and also a term. Remove it from the right side."
            )
    return formula


def _grouping_columns(node: Node) -> tuple[str, ...]:
    """Columns after a bar, marked random, or in an option call, which `.` leaves out."""
    if node.is_call(*OPTION_CALLS):
        return column_names(node)
    if node.op in ("|", "||", "&"):
        return column_names(node.args[0 if node.op == "&" else 1])
    return tuple(name for arg in node.args for name in _grouping_columns(arg))


def _identity(item: Item) -> object:
    if isinstance(item, RandomSpec):
        return item.group.key, frozenset(slope.key for slope in item.slopes), item.structure
    return item.key if isinstance(item, Effect) else item


def _distinct(items: Iterable[SomeItem], node: Node) -> dict[object, SomeItem]:
    found: dict[object, SomeItem] = {}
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
        self.marked: list[set[frozenset[Node]]] = []
        self.codings: dict[Node, CodingSpec] = {}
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
                items: Sequence[Item] = [_INTERCEPT]
            elif operand.op == "+" and not removing:
                found = _distinct(self.sum(operand, list(found.values())), node)
                continue
            else:
                items = self.items(operand)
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
        if node.is_call("C", "factor") and len(node.args) == 1 and node.args[0] in siblings:
            name = node.args[0].text
            raise node.error(
                f"{name} is written as a covariate and as a factor. For both, write I({name}) + C({name})."
            )

    def effects(self, node: Node) -> list[Effect]:
        for part in node.args if node.op == "+" else ():
            if (part.args[0] if part.op == "neg" else part).op == "number":
                raise part.error("The intercept is set outside all products. Write it at the end, as in A/x - 1.")
        items = self.items(node)
        effects = [item for item in items if isinstance(item, Effect)]
        if any(isinstance(item, Node) for item in items):
            raise node.error("offset(), strata() and cluster() cannot be crossed or nested. Add them with +.")
        if len(effects) < len(items):
            raise node.error(
                "A random or residual term cannot be crossed or nested. Add it with +; a random slope is (x | g)."
            )
        return effects

    def items(self, node: Node) -> Sequence[Item]:
        if is_structure(node):
            spec = read_structure(node, self._groups)
            if not spec.times and (before := coefficients_of(node)) and before.op != "number":
                raise node.error("A structure over coefficients is a random term. Follow it with &Random.")
            return [spec]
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
        return list(_distinct((a.times(b) for a in left for b in right), node).values())

    def _product(self, node: Node) -> list[Effect]:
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

    def _power(self, node: Node) -> list[Effect]:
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
            effects = list(_distinct(effects + self._cross(effects, base, node), node).values())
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
        if node.is_call(*OPTION_CALLS):
            return node
        if not node.is_call(*FACTOR_CALLS, "cut"):
            return Effect((self.spellings.setdefault(node, node),))
        inner, coding = unwrap_factor(node)
        named = inner.op == "name" or inner.is_call("cut")
        factor = inner if named else replace(node, value="C", args=(inner,))
        self.factors.add(factor)
        if coding and self.codings.setdefault(factor, coding) != coding:
            raise node.error(f"{label_of(inner)} is given two codings. Write one; it holds in every term.")
        return Effect((self.spellings.setdefault(factor, factor),))

    def _marked(self, node: Node) -> list[RandomSpec]:
        product, word = node.args
        if word.op != "name" or word.value.casefold() not in RANDOM_WORDS:
            raise word.error("Only Random may follow &, at the end of a term, as in B[A]&Random.")
        if is_structure(product):
            spec = read_structure(product, self._groups)
            before = coefficients_of(product)
            slopes = self._slopes(before, product) if before and not spec.times else ()
            return [RandomSpec(Effect(spec.group + spec.subject), slopes, structure=spec)]
        effects = self.effects(product)
        if _INTERCEPT in effects or not effects:
            raise product.error("Name the factors that are random, as in Block&Random.")
        self.marked.append({effect.key for effect in effects})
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

    def _slopes(self, before: Node, term: Node) -> tuple[Effect, ...]:
        items = self.sum(before, [_INTERCEPT])
        slopes = [item for item in items if isinstance(item, Effect)]
        if not slopes or len(slopes) < len(items):
            raise term.error("Before the bar write 1, covariates or factors, as in (1 + x | g).")
        return tuple(sorted(slopes, key=lambda slope: len(slope.variables)))

    def _bar(self, node: Node) -> list[RandomSpec]:
        if not node.source[: node.start].rstrip("-+ \t\n").endswith("("):
            raise node.error("A term with a bar needs its own parentheses, as in y ~ x + (1 | g).")
        slopes = self._slopes(node.args[0], node)
        blocks = [slopes] if node.op == "|" else [(slope,) for slope in slopes]
        return [
            RandomSpec(group, block, correlated=node.op == "|")
            for group in self._groups(node.args[1])
            for block in blocks
        ]
