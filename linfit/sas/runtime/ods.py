"""ODS names of tables, and tables as the data sets of ODS OUTPUT."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from linfit._base.notes import has_code
from linfit.report.result import Report, Result
from linfit.sas.datastep.data_set import LABEL_NAMES

Group = tuple[tuple[str, object], ...]

# The further ODS names of a table: SAS splits some of linfit's tables in several, and has renamed others.
_ALIASES = {
    ("GLM", "LSMeans"): ("LSMeanCL",),
    ("GLM", "Diffs"): ("Diff", "LSMeanDiffCL", "PDiff", "TDiff"),
    ("GLM", "SlicedANOVA"): ("Slices",),
    ("GLM", "AltErrContrasts"): ("Contrasts",),
    ("GLM", "MultStat"): ("Tests",),
    ("ORTHOREG", "ClassLevels"): ("Levels",),
    ("GENMOD", "Type3"): ("ModelANOVA",),
    ("LOGISTIC", "Type3"): ("ModelANOVA",),
    ("LOGISTIC", "OddsRatios"): ("CLOddsWald",),
    ("PHREG", "Type3"): ("ModelANOVA",),
    ("SURVEYLOGISTIC", "Type3"): ("ModelANOVA",),
    ("SURVEYPHREG", "Type3"): ("ModelANOVA",),
}
# SAS's names for a column, by linfit's. The first of linfit's columns that a table has gives the values.
COLUMN_NAMES = {
    "StdErr": "se", "NumDF": "df", "DenDF": "den_df", "tValue": "t", "FValue": "F", "ZValue": "z", "Probt": "p",
    "ProbF": "p", "ProbZ": "p", "ProbChiSq": "p", "WaldChiSq": "chisq", "Adjp": "p_adj", "AdjLower": "lower_adj",
    "AdjUpper": "upper_adj", "LowerCL": "lower", "UpperCL": "upper", "LowerWaldCL": "lower", "UpperWaldCL": "upper",
    "LSMean": "estimate", "Estimate": "variance", "Mu": "mean", "StdErrMu": "mean_se", "LowerMu": "mean_lower",
    "UpperMu": "mean_upper", "ExpEstimate": "exp", "LowerExp": "exp_lower", "UpperExp": "exp_upper",
    "RSquare": "r2", "RootMSE": "sigma", "DepMean": "mean", "OddsRatioEst": "estimate", "HazardRatio": "exp",
    "HatDiagonal": "h", "CooksD": "cookd", "Area": "estimate",
}  # fmt: skip
LEVEL_NAMES = ("ClassVal0", "Level1")
OTHER_NAMES = (*LABEL_NAMES, *LEVEL_NAMES, "Difference")
_COEFFICIENTS = {"solutionf", "parameterestimates", "geeemppest", "geemodpest"}


@dataclass(frozen=True)
class Tag:
    """What the output knows of a result beside its table. `names` are all its ODS names, in lower case."""

    names: frozenset[str]
    group: Group
    title: str
    about: str
    hidden: bool
    keys: Mapping[str, object]


def answers_to(procedure: str, name: str) -> frozenset[str]:
    return frozenset(alias.casefold() for alias in (name, *_ALIASES.get((procedure, name), ())))


def _as_sas_writes(label: object) -> str:
    """A:B is A*B, and B[A] is B(A)."""
    text = re.sub(r"I\((\w+)\^(\d)\)", lambda power: "*".join([power[1]] * int(power[2])), str(label))
    return text.replace(":", "*").replace("[", "(").replace("]", ")").replace(",", "*")


def _label_columns(index: pd.Index, notes: Sequence[str], tag: Tag, procedure: str) -> dict[str, object]:
    """The row labels in SAS's words."""
    labels = list(map(str, index))
    if tag.names & {"overallanova", "anova"} and labels == ["Model", "Residual", "Total"]:
        labels = ["Model", "Error", "Uncorrected Total" if has_code(notes, "uncorrected") else "Corrected Total"]
    elif tag.names & _COEFFICIENTS:
        levels = [re.findall(r"\[(.*?)\]", label) for label in labels]
        labels = [re.sub(r"\[.*?\]", "", label) for label in labels]
        if procedure == "GLM":
            labels = [" ".join([label, *own]) for label, own in zip(labels, levels, strict=True)]
        firsts = [own[0] if own else "" for own in levels]
        return dict.fromkeys(LABEL_NAMES, pd.Index(map(_as_sas_writes, labels))) | dict.fromkeys(LEVEL_NAMES, firsts)
    return dict.fromkeys(LABEL_NAMES, pd.Index(map(_as_sas_writes, labels)))


def _compared_levels(differences: pd.Index, means: pd.Index) -> dict[str, object]:
    """For each factor `a` of the means, the columns `a` and `_a`: the levels that each difference is between."""
    cells = means.to_frame(index=False)
    labels = [" ".join(map(str, cell if means.nlevels > 1 else [cell])) for cell in means]
    pairs = {f"{a} - {b}": (first, second) for first, a in enumerate(labels) for second, b in enumerate(labels)}
    if not all(label in pairs for label in differences):
        return {}
    columns: dict[str, object] = {"Effect": "*".join(cells)}
    for side, prefix in enumerate(("", "_")):
        rows = cells.iloc[[pairs[label][side] for label in differences]]
        columns |= {f"{prefix}{name}": rows[name].to_numpy() for name in cells}
    return columns


def stack(
    tagged: Sequence[tuple[Result | Report, Tag]], procedure: str, name: str, also: Collection[str] = ()
) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """For each table of this name: the BY variables, `table` and the labels; and the statistics.

    The statistics end with copies under those of SAS's names that `also` has.
    """
    parts = []
    means = None
    for result, tag in tagged:
        means = result.table.index if "lsmeans" in tag.names else means
        if name.casefold() not in tag.names:
            continue
        table = result.table
        if "modelanova" in tag.names:  # SAS has the residual in OverallANOVA alone
            table = table.drop("Residual", errors="ignore")
        labels = {name or "label": table.index.get_level_values(at) for at, name in enumerate(table.index.names)}
        keys = {**dict(tag.group), "table": f"{tag.title}: {tag.about}" if tag.about else tag.title, **labels}
        # A factor may be called p or df, as a statistic is.
        keys = {f"{key}_level" if key in table else key: values for key, values in keys.items()}
        copies: dict[str, object] = {new: table[old].to_numpy() for new, old in COLUMN_NAMES.items() if old in table}
        if "label" in labels:
            copies |= _label_columns(table.index, result.notes, tag, procedure)
        elif tag.names & {"lsmeans", "lsmlines"}:
            copies["Effect"] = "*".join(map(str, labels))
        if "diffs" in tag.names and "estimate" in table:
            copies["Difference"] = table["estimate"].to_numpy()
        if "diffs" in tag.names and means is not None:
            copies |= _compared_levels(table.index, means)
        taken = {str(name).casefold() for name in (*keys, *table)}
        copies = {key: values for key, values in copies.items() if key in also and key.casefold() not in taken}
        parts.append((pd.DataFrame(keys | dict(tag.keys)), table.reset_index(drop=True).assign(**copies)))
    return parts


def joined(parts: Sequence[tuple[pd.DataFrame, pd.DataFrame]]) -> pd.DataFrame:
    if not parts:
        return pd.DataFrame()
    return pd.concat([pd.concat(side, ignore_index=True) for side in zip(*parts, strict=True)], axis=1)


def long_criteria(stacked: pd.DataFrame, method: str) -> pd.DataFrame:
    names = {"neg2ll": f"-2 {'Res ' if method == 'reml' else ''}Log Likelihood"}
    names |= {name: f"{name.upper()} (Smaller is Better)" for name in ("aic", "aicc", "bic")}
    by = list(stacked.columns[: list(stacked.columns).index("table")])
    wide = stacked.filter([*by, *names]).rename(columns=names)
    return wide.melt(by, var_name="Descr", value_name="Value", ignore_index=False).sort_index(kind="stable")
