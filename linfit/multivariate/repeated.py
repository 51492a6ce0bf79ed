"""The within-subject analysis of variance: univariate and multivariate tests, and sphericity."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, listed, unknown, warn
from linfit._base.notes import Caveat
from linfit.design.hypotheses import ROMAN
from linfit.design.layout import Factor
from linfit.inference.empty_cells import empty_cell_notes
from linfit.multivariate.manova import Error, multivariate_table
from linfit.multivariate.responses import Responses
from linfit.multivariate.within import (
    ContrastKind,
    effect_matrix,
    factor_contrasts,
    helmert,
    unit_rows,
    within_effects,
)
from linfit.report.result import Report, Result


@dataclass(frozen=True, eq=False)
class _Stratum:
    """The k contrasts M of one within-subject effect, or with no `factors` the subjects' means.

    `roots` are those of M′HM for each between-subject term, and `error` is M′EM.
    """

    factors: tuple[str, ...]
    roots: dict[tuple[str, ...], Array]  # by the term's label; the intercept has none
    error: Error

    @property
    def error_ss(self) -> float:
        ss = float((self.error.root**2).sum())
        return ss if ss > self.error.floors @ self.error.floors else 0.0

    def label(self, term: tuple[str, ...]) -> str:
        return ":".join(self.factors + term)

    def tests(self) -> pd.DataFrame:
        """tr M′HM on kq df, against tr M′EM on kv."""
        df = np.array([root.size for root in self.roots.values()], int)
        ss = np.array([(root**2).sum() for root in self.roots.values()], float)
        ms = ss / np.where(df > 0, df, np.nan)
        den_df = len(self.error.floors) * self.error.df
        den_ms = self.error_ss / den_df
        ratio = ms / (den_ms or np.nan)
        columns = {"df": df, "den_df": den_df, "ss": ss, "ms": ms, "den_ms": den_ms, "F": ratio}
        return pd.DataFrame(columns | {"p": special.fdtrc(df, den_df, ratio)}, [self.label(t) for t in self.roots])

    def sphericity(self) -> dict[str, float]:
        """Mauchly's test that T = M′EM is a multiple of the identity, and the two epsilons."""
        k = len(self.error.floors)
        v = self.error.df
        df = k * (k + 1) // 2 - 1
        if k == 1:
            return {"mauchly": 1.0, "chisq": 0.0, "df": df, "p": np.nan, "gg": 1.0, "hf": 1.0}
        shares = np.linalg.svd(self.error.root, compute_uv=False) ** 2 / (self.error_ss or np.nan)
        gg = 1 / (k * (shares @ shares))
        with np.errstate(divide="ignore"):
            hf = ((v + 1) * k * gg - 2) / (k * np.maximum(v - k * gg, 0.0)) if v > 1 else np.nan
        log_w = np.nan if self.error.whitener is None else np.log(k * shares).sum()
        chisq = np.maximum(-(v - (2 * k * k + k + 2) / (6 * k)) * log_w, 0)
        return {"mauchly": np.exp(log_w), "chisq": chisq, "df": df, "p": special.chdtrc(df, chisq), "gg": gg, "hf": hf}

    def corrected_tests(self) -> pd.DataFrame:
        table = self.tests()
        epsilons = self.sphericity()
        for name in ("gg", "hf"):
            epsilon = np.minimum(epsilons[name], 1)
            table[f"p_{name}"] = special.fdtrc(epsilon * table["df"], epsilon * table["den_df"], table["F"])
        return table


class Repeated(Report):
    """A repeated-measures (within-subject) analysis of variance, from `linfit.repeated` or a model's `repeated`.

    Attributes
    ----------
    between : Result
        The between-subject terms: `df den_df ss ms den_ms F p partial_eta2 generalized_eta2`.
    within : Result
        The within-subject effects and their interactions with those terms. It also has `p_gg` and `p_hf`, with the
        Greenhouse-Geisser and Huynh-Feldt corrections.
    sphericity : Result
        For each within-subject effect Mauchly's test and both epsilons: `mauchly chisq df p gg hf`.
    multivariate : Result
        Tests of the rows of `within` that do not assume sphericity, laid out as those of `manova`.
    table : pandas.DataFrame
        The rows of `between` and `within` together.

    Examples
    --------
    >>> import linfit
    >>> data = {"t1": [3, 5, 4, 6], "t2": [5, 6, 7, 7], "t3": [6, 9, 7, 11]}
    >>> r = linfit.fit("cbind(t1, t2, t3) ~ 1", data).repeated({"time": [1, 2, 3]})
    >>> print(r.sphericity.table[["df", "gg"]].round(3))
          df     gg
    time   2  0.533
    """

    def __init__(
        self,
        formula: str,
        responses: Responses,
        factors: Sequence[Factor],
        kind: int,
        observed: str | Iterable[str],
        notes: Iterable[str],
    ) -> None:
        layout = responses.layout
        responses.require_error()
        if not layout.intercept:
            raise LinfitError("repeated() tests each within-subject effect on the intercept. Keep it in the formula.")
        names = [factor.name for factor in factors]
        between_names = list(dict.fromkeys(name for term in layout.terms for name in term.variables))
        if both := [name for name in names if name in between_names]:
            raise LinfitError(f"{both[0]} is a between-subject term. Give the within-subject factor another name.")
        self._responses = responses
        self._factors = factors
        self._roots = {
            (term.label,) if term.variables else (): responses.hypothesis_root(number, kind)
            for number, term in enumerate(layout.terms)
        }
        means = self._stratum((), effect_matrix(factors, {}))
        del means.roots[()]
        strata = []
        for effect in within_effects(factors):
            matrix = effect_matrix(factors, {i: unit_rows(helmert(len(factors[i].levels))) for i in effect})
            strata.append(self._stratum(tuple(names[i] for i in effect), matrix))
        between = means.tests()
        within = pd.concat([stratum.corrected_tests() for stratum in strata])
        observed = _observed_names(observed, [*between_names, *names])
        self._add_effect_sizes([between, within], [means, *strata], observed)

        but = f" but {listed(observed)}" if observed else ""
        sizes = f"Generalized eta squared takes every variable{but} as assigned, not observed."
        self.between = Result("Between-subject effects", between, [sizes])
        corrections = "p assumes sphericity. p_gg has Greenhouse and Geisser's correction, and p_hf Huynh and Feldt's."
        self.within = Result("Within-subject effects", within, [corrections, sizes, *self._notes_on_tests(within)])
        self.sphericity = _sphericity(strata)
        tests = {own.label(term): (root, own.error) for own in strata for term, root in own.roots.items()}
        self.multivariate = Result("Multivariate tests", *multivariate_table(tests))
        facts = [
            ("Formula", formula),
            ("Subjects", f"{layout.n:,}"),
            ("Within subjects", "; ".join(f"{factor.name} ({listed(factor.levels)})" for factor in factors)),
            ("Between subjects", listed(between_names) or "nothing"),
            ("Sums of squares", f"type {ROMAN[kind]}"),
        ]
        sections = [self.between, self.within, self.sphericity, self.multivariate]
        shown = [section for section in sections if len(section.table)]
        super().__init__(
            "Repeated-measures analysis of variance", facts, shown, [*notes, *layout.remarks, *empty_cell_notes(layout)]
        )

    @property
    def table(self) -> pd.DataFrame:
        """The rows of `between` and `within` together."""
        if not len(self.between.table):
            return self.within.table
        return pd.concat([self.between.table, self.within.table])[self.within.table.columns]

    def _stratum(self, names: tuple[str, ...], matrix: Array) -> _Stratum:
        responses = self._responses
        error = Error(responses.residual_root @ matrix, responses.residual_df, responses.floors(matrix))
        return _Stratum(names, {term: root @ matrix for term, root in self._roots.items()}, error)

    def _add_effect_sizes(self, tables: list[pd.DataFrame], strata: list[_Stratum], observed: list[str]) -> None:
        """Generalized eta squared sets a term against all variation among subjects: errors and observed effects."""
        variables: dict[tuple[str, ...], tuple[str, ...]] = {
            (term.label,): term.variables for term in self._responses.layout.terms
        }
        measured = {
            stratum.label(term): float((root**2).sum())
            for stratum in strata
            for term, root in stratum.roots.items()
            if set(observed) & {*stratum.factors, *variables.get(term, ())}
        }
        variation = sum(stratum.error_ss for stratum in strata) + sum(measured.values())
        for table in tables:
            ss = table["ss"].where(table["df"] > 0)
            table["partial_eta2"] = ss / (ss + table["den_ms"] * table["den_df"])
            table["generalized_eta2"] = ss / (ss.mask(table.index.isin(list(measured)), 0) + variation)

    def _notes_on_tests(self, within: pd.DataFrame) -> list[str]:
        layout = self._responses.layout
        notes = []
        if layout.variables:
            notes.append(
                f"Within-subject effects are tested where the covariates are 0 ({listed(layout.variables)}). To test "
                "them at the mean write center(x); for a factor write C(x)."
            )
        if codes := [name for name in layout.few_values if any(name in term.covariates for term in layout.terms)]:
            notes[0] = Caveat(f"{codes[0]} is numeric, so it is a covariate, not a factor. {notes[0]}")
            warn(notes[0])
        if len(untested := within.index[within["F"].isna()]):
            notes.append(f"Not tested, for want of df or of any error: {listed(untested)}.")
        return notes

    def contrasts(self, kind: ContrastKind | Mapping[str, ContrastKind] = "poly", *, control: object = None) -> Result:
        """Test single contrasts of the within-subject levels, each against its own error. None assumes sphericity.

        Parameters
        ----------
        kind : {"poly", "consecutive", "pairwise", "helmert", "control", "mean"}, or a dict of them by factor
            Orthonormal polynomials in the levels' values; or each level against the one before, each other one, the
            mean of the later ones, the control, or the mean of all others.
            A factor that a dict leaves out has polynomials.
        control : level, or a dict of levels by factor, optional
            For "control" and "mean": the level that has no contrast of its own. The default is the last.

        Returns
        -------
        Result
            Rows (contrast, term), and columns `df den_df ss ms den_ms F p`. The term `Mean` tests the contrast
            itself, and each other term whether the contrast depends on it. No p is adjusted.

        Examples
        --------
        >>> import linfit
        >>> data = {"t1": [3, 5, 4, 6], "t2": [5, 6, 7, 7], "t3": [6, 9, 7, 11]}
        >>> r = linfit.fit("cbind(t1, t2, t3) ~ 1", data).repeated({"time": [1, 2, 3]})
        >>> r.contrasts("poly").table["F"].round(2).to_dict()
        {('time linear', 'Mean'): 61.36, ('time quadratic', 'Mean'): 0.03}
        """
        names = [factor.name for factor in self._factors]
        kinds = kind if isinstance(kind, Mapping) else dict.fromkeys(names, kind)
        controls = control if isinstance(control, Mapping) else dict.fromkeys(names, control)
        for name in (*kinds, *controls):
            if name not in names:
                raise unknown("within-subject factor", name, names)
        families = [factor_contrasts(f, kinds.get(f.name, "poly"), controls.get(f.name)) for f in self._factors]
        rows, labels, notes = zip(*families, strict=True)
        tables = {}
        for effect in within_effects(self._factors):
            matrix = effect_matrix(self._factors, {i: rows[i] for i in effect})
            parts = itertools.product(*([f"{names[i]} {label}" for label in labels[i]] for i in effect))
            for column, part in zip(matrix.T, parts, strict=True):
                tables[" : ".join(part)] = self._stratum((), column[:, None]).tests().rename({"": "Mean"})
        table = pd.concat(tables, names=["contrast", "term"])
        return Result(
            "Within-subject contrasts",
            table,
            [*self.notes, *itertools.chain(*notes), "No p is adjusted for multiplicity."],
        )


def _observed_names(given: str | Iterable[str], known: Sequence[str]) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for name in names:
        if name not in known:
            raise unknown("variable in observed:", name, known)
    return names


def _sphericity(strata: Sequence[_Stratum]) -> Result:
    table = pd.DataFrame([stratum.sphericity() for stratum in strata], [stratum.label(()) for stratum in strata])
    notes = ["gg and hf are the epsilons of Greenhouse-Geisser and Huynh-Feldt. An hf above 1 is used as 1."]
    if (table["df"] == 0).any():
        notes.append("An effect with one df is always spherical.")
    if table["mauchly"].isna().any():
        notes.append("Mauchly's test is missing where the error matrix is singular, as with too few subjects.")
    return Result("Sphericity", table, notes)
