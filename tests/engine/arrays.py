"""Mixed models as arrays, and their textbook formulas on dense matrices."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from linfit.covariance import Axis, Grouped, Identity, Product, Unstructured, WithNugget, make_structure, pedigree
from linfit.covariance.relationship import as_relationship
from linfit.engine import MixedModel, Term
from linfit.engine.plan import Planner

TIMES = 6


def named(name, size=TIMES, **options):
    spatial = name.startswith("sp_")
    axis = Axis(coordinates=np.arange(size)[:, None] ** 1.3) if spatial else Axis.of_size(size)
    return make_structure(name, axis, **options)


def layout(seed, subjects=20, kept=0.85):
    """Subjects in centres, seen at some of six times by raters; x varies and a is a subject's own."""
    rng = np.random.default_rng(seed)
    s, t = np.divmod(np.arange(subjects * TIMES), TIMES)
    frame = pd.DataFrame({"s": s, "t": t, "c": s % 5, "g": s % 2, "r": rng.permutation(len(s)) % 7})
    frame = frame.assign(a=rng.normal(size=subjects)[s], x=rng.normal(3, 2, len(s)), w=rng.uniform(0.5, 2, len(s)))
    noise = [rng.normal(size=200)[frame[name]] for name in "scr"]
    frame["y"] = 50 + 3 * (sum(noise) + rng.normal(size=subjects)[s] * t / 3 + rng.normal(size=len(s)))
    frame = frame[(rng.random(len(s)) < kept) | (t == 0)].sample(frac=1, random_state=seed)
    return {name: frame[name].to_numpy() for name in frame}


def family(size):
    rng = np.random.default_rng(0)
    parents = {side: [None] * 4 + [int(rng.integers(1, i)) for i in range(5, size + 1)] for side in ("sire", "dam")}
    return pedigree({"id": list(range(1, size + 1)), **parents})


def markers(size, rank):
    root = np.random.default_rng(0).normal(size=(size, rank)) / rank**0.5
    return as_relationship(pd.DataFrame(root @ root.T), "s")


def slopes(d, subjects, name, structure=None, **options):
    values = np.array([np.ones(len(d[name])), d[name]])
    return Term(structure or Unstructured(Axis.of_size(2)), d[subjects], values, **options)


def over_time(d, structure, subjects="s"):
    return Term(structure, d[subjects], points=d["t"])


def intercept(d, name, **options):
    return Term(Identity(), d[name], **options)


def field(d, nugget):
    structure = Product(named("ar1", d["s"].max() + 1), named("ar1"))
    return Term(WithNugget(structure) if nugget else structure, 0 * d["s"], points=d["s"] * TIMES + d["t"])


MODELS = {
    "plain": lambda d: {},
    "intercept": lambda d: {"random": [intercept(d, "s")]},
    "nested": lambda d: {"random": [intercept(d, "c"), intercept(d, "s")]},
    "crossed": lambda d: {"random": [intercept(d, "r"), intercept(d, "s")]},
    "slopes": lambda d: {"random": [slopes(d, "s", "t")]},
    "crossed slopes": lambda d: {"random": [slopes(d, "s", "t"), slopes(d, "r", "x"), intercept(d, "c")]},
    "factor slopes": lambda d: {
        "random": [slopes(d, "s", "t", named("fa0", 2, order=2).searched(False).structure), intercept(d, "r")]
    },
    "grouped": lambda d: {"random": [Term(Identity(), np.where(d["g"] == g, d["s"], -1)) for g in (0, 1)]},
    "random ar1": lambda d: {"random": [over_time(d, named("ar1"), "c"), intercept(d, "r")]},
    "us": lambda d: {"residual": over_time(d, named("us"))},
    "cs": lambda d: {"random": [intercept(d, "r")], "residual": over_time(d, named("cs"))},
    "diag": lambda d: {"random": [intercept(d, "s")], "residual": over_time(d, named("diag"))},
    "ar1": lambda d: {"residual": over_time(d, named("ar1"))},
    "ar1 and raters": lambda d: {"random": [slopes(d, "r", "x")], "residual": over_time(d, named("ar1"))},
    "csh and centres": lambda d: {"random": [intercept(d, "c")], "residual": over_time(d, named("csh"))},
    "grouped ar1": lambda d: {"residual": Term(Grouped(named("ar1"), "ab"), d["s"], points=d["g"] * TIMES + d["t"])},
    "nugget": lambda d: {"residual": over_time(d, WithNugget(named("sp_exp")))},
    "field": lambda d: {"random": [intercept(d, "r")], "residual": field(d, False)},
    "field with nugget": lambda d: {"random": [intercept(d, "r")], "residual": field(d, True)},
    "known": lambda d: {"random": [intercept(d, "s")], "known": 3 * d["w"] ** 2},
    "pedigree": lambda d: {"random": [intercept(d, "s", relationship=family(d["s"].max() + 4)), intercept(d, "r")]},
    "pedigree slopes": lambda d: {"random": [slopes(d, "s", "t", relationship=family(d["s"].max() + 4))]},
    "markers": lambda d: {"random": [intercept(d, "s", relationship=markers(d["s"].max() + 3, 9)), intercept(d, "r")]},
}


def _outer(planner):
    residual = tuple(part for part in planner.parts if not part.random)
    return planner.blocks(planner.plan_with(residual, residual[0].subjects))


def _absorbing(count):
    def arrange(planner):
        absorbed = tuple(part for part in planner.parts if not part.random)
        blocks = absorbed[0].subjects
        for part in [part for part in planner.parts if part.random][:count]:
            absorbed, blocks = (*absorbed, part), replace(planner, bounded=True).joined(blocks, part)
        return planner.blocks(planner.plan_with(absorbed, blocks))

    return arrange


WAYS = {
    "blocks": _absorbing(9),
    "woodbury": _absorbing(0),
    "both": _absorbing(1),
    "sparse": lambda planner: planner.sparse(),
    "precision": lambda planner: planner.sparse(long=3),
}


def arrange(patch, way):
    patch.setattr(Planner, "arrange", WAYS[way])


def both(name, d, weighted=False):
    options = {"fixed": np.column_stack([d["a"] ** 0, d["a"], d["t"]]), **MODELS[name](d)}
    options["weights"] = d["w"] if weighted else None
    return MixedModel(**options), Dense(**options)


class Dense:
    def __init__(self, fixed, random=(), residual=None, weights=None, known=None):
        self.x = fixed
        self.terms = [*random, residual or Term()]
        self.weights = np.ones(len(fixed)) if weights is None else weights
        self.known = np.zeros(len(fixed)) if known is None else known
        self.cuts = np.cumsum([len(term.structure.parameters) for term in self.terms])[:-1]
        self.z = np.hstack([np.zeros((len(fixed), 0)), *map(self.columns, random)])

    def count(self, term):
        return term.relationship.size if term.relationship else term.subjects.max() + 1

    def columns(self, term):
        own = np.eye(term.structure.size)[term.points] if term.points is not None else term.values
        own = np.ones((len(self.x), 1)) if own is None else own if term.points is not None else own.T
        subjects = term.subjects[:, None] == np.arange(self.count(term))
        return (subjects[:, :, None] * own[:, None]).reshape(len(own), -1)

    def g(self, theta):
        blocks = [np.zeros((0, 0))]
        for term, own in zip(self.terms[:-1], np.split(theta, self.cuts), strict=False):
            kinship = term.relationship.matrix() if term.relationship else np.eye(self.count(term))
            blocks.append(np.kron(kinship, term.structure.matrix(own)))
        return block_diag(*blocks)

    def v(self, theta):
        term, own = self.terms[-1], np.split(theta, self.cuts)[-1]
        r = own[0] * np.eye(len(self.x))
        if term.points is not None:
            r = term.structure.matrix(own)[term.points][:, term.points] * (term.subjects[:, None] == term.subjects)
        return (
            self.z @ self.g(theta) @ self.z.T + r / np.sqrt(np.outer(self.weights, self.weights)) + np.diag(self.known)
        )

    def solve(self, theta):
        """V⁻¹, Φ and P."""
        inverse = np.linalg.inv(self.v(theta))
        phi = np.linalg.inv(self.x.T @ inverse @ self.x)
        return inverse, phi, inverse - inverse @ self.x @ phi @ self.x.T @ inverse

    def neg2ll(self, theta, y, restricted):
        inverse, phi, p = self.solve(theta)
        constant = (len(y) - restricted * len(phi)) * np.log(2 * np.pi)
        return constant - np.linalg.slogdet(inverse)[1] - restricted * np.linalg.slogdet(phi)[1] + y @ p @ y

    def derivatives(self, theta):
        return differences(self.v, theta)

    def gradient(self, theta, y, restricted):
        inverse, _, p = self.solve(theta)
        return (self.derivatives(theta) * ((p if restricted else inverse) - np.outer(p @ y, p @ y))).sum(axis=(1, 2))

    def expected(self, theta, restricted):
        halves = self.solve(theta)[2 * restricted] @ self.derivatives(theta)
        return np.einsum("iab,jba->ij", halves, halves)

    def errors(self, theta):
        """The covariance of the errors of β and u."""
        inverse, phi, p = self.solve(theta)
        covariances = self.z @ self.g(theta)
        crossed = -phi @ self.x.T @ inverse @ covariances
        return np.block([[phi, crossed], [crossed.T, self.g(theta) - covariances.T @ p @ covariances]])


def differences(function, theta, step=1e-4):
    steps = step * np.maximum(np.abs(theta), 0.3)
    return np.array([(function(theta + h) - function(theta - h)) / (2 * h.sum()) for h in np.diag(steps)])
