"""What a formula says, before any data is seen."""

from __future__ import annotations

from dataclasses import dataclass, replace

from linfit._base.cached import cached_property
from linfit.formula.factors import CodingSpec
from linfit.formula.syntax import Node, as_variable, nodes_in, parse_tree

WHOLE_FIELD = "field"  # the label of a random term whose subject is 1


@dataclass(frozen=True)
class Effect:
    """A product of variables, perhaps nested in others. Without any it is the intercept."""

    crossed: tuple[Node, ...] = ()
    nest: tuple[Node, ...] = ()

    @property
    def variables(self) -> tuple[Node, ...]:
        return self.crossed + self.nest

    @cached_property
    def key(self) -> frozenset[Node]:
        """`A:B`, `B:A` and `B[A]` are one effect."""
        return frozenset(self.variables)

    @property
    def label(self) -> str:
        crossed = ":".join(map(label_of, self.crossed)) or "Intercept"
        return f"{crossed}[{','.join(map(label_of, self.nest))}]" if self.nest else crossed

    def times(self, other: Effect) -> Effect:
        nest = tuple(dict.fromkeys(self.nest + other.nest))
        return Effect(tuple(v for v in dict.fromkeys(self.crossed + other.crossed) if v not in nest), nest)


@dataclass(frozen=True)
class StructureSpec:
    """A covariance structure over `times`, within `subject`, with parameters for each `group`.

    Without `times` it is over a random term's coefficients, or over each subject's rows.
    """

    structure: str
    times: tuple[Node, ...]
    subject: tuple[Node, ...]
    group: tuple[Node, ...]
    label: str
    order: int | None = None
    second: StructureSpec | None = None  # the other factor of a Kronecker product

    @property
    def factors(self) -> tuple[StructureSpec, ...]:
        return (self,) if self.second is None else (self, self.second)


@dataclass(frozen=True)
class RandomSpec:
    """Random coefficients for each level of `group`: its `slopes`, or one for each point of its `structure`."""

    group: Effect
    slopes: tuple[Effect, ...] = (Effect(),)
    marked: bool = False  # written with &Random
    correlated: bool = True
    structure: StructureSpec | None = None

    @property
    def label(self) -> str:
        if self.structure is None:
            return self.group.label
        return ":".join(map(label_of, self.structure.subject)) or WHOLE_FIELD


@dataclass(frozen=True)
class Formula:
    """A formula with its operators expanded."""

    text: str
    response: Node | None
    intercept: bool
    terms: tuple[Effect | RandomSpec, ...]  # as written
    residual: StructureSpec | None
    factors: frozenset[Node]  # variables that the formula itself makes factors
    self_crossed: tuple[tuple[Node, Node], ...] = ()  # a variable, and the product that has it on both sides
    nestings: tuple[tuple[Node, tuple[Node, ...]], ...] = ()  # a variable and its parents: B[A], A/B or B %in% A
    codings: tuple[tuple[Node, CodingSpec], ...] = ()
    options: tuple[Node, ...] = ()  # the calls offset(), strata() and cluster()

    @property
    def fixed(self) -> tuple[Effect, ...]:
        return tuple(term for term in self.terms if isinstance(term, Effect))

    @cached_property
    def random(self) -> tuple[RandomSpec, ...]:
        return tuple(term for term in self.terms if isinstance(term, RandomSpec))

    @property
    def responses(self) -> tuple[Node, ...]:
        """The arguments of a `cbind(...)` response."""
        return tuple(map(as_variable, self.response.args)) if self.response and self.response.is_call("cbind") else ()

    def with_response(self, response: Node) -> Formula:
        """The same terms for another response."""
        right = self.text[self.text.index("~", parse_tree(self.text).args[0].end) :]
        return replace(self, text=f"{response.code} {right.lstrip()}", response=response)

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        """Every factor and covariate, in order of first appearance."""
        effects = [
            e for term in self.terms for e in ((term,) if isinstance(term, Effect) else (term.group, *term.slopes))
        ]
        found = [variable for effect in effects for variable in effect.nest[::-1] + effect.crossed]
        if self.residual:
            found += self.residual.group + self.residual.subject
        return tuple(dict.fromkeys(found))

    @cached_property
    def calls(self) -> tuple[Node, ...]:
        """Every call in the response, the variables and the options."""
        given = [arg for option in self.options for arg in option.args]
        nodes = (*(self.responses or [self.response]), *self.variables, *given)
        return tuple(call for node in nodes if node for call in nodes_in(node, "call"))


def label_of(variable: Node) -> str:
    """A column's own name, or a call as it was written."""
    return variable.value if variable.op == "name" else variable.text
