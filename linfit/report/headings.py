"""The words that stand over a table's columns in pages and documents."""

from __future__ import annotations

import re
from collections.abc import Collection

from linfit.report.document import Style

_WORDS = {
    "se": "SE", "sd": "SD", "df": "DF", "den_df": "Denominator DF", "ss": "Sum of squares", "ms": "Mean square",
    "den_ms": "Denominator mean square", "t": "t", "z": "z", "n": "N", "chisq": "χ²", "p": "p value",
    "p_adj": "Adjusted p", "p_F": "p of F", "p_gg": "Greenhouse-Geisser p", "p_hf": "Huynh-Feldt p",
    "t_lower": "t, lower bound", "p_lower": "p, lower bound", "t_upper": "t, upper bound", "p_upper": "p, upper bound",
    "p_log": "p of λ = 0", "p_identity": "p of λ = 1", "gg": "Greenhouse-Geisser ε", "hf": "Huynh-Feldt ε",
    "mauchly": "Mauchly's W", "neg2ll": "−2 log L", "aic": "AIC", "aicc": "AICc", "bic": "BIC", "qic": "QIC",
    "r2": "R²", "adj_r2": "Adjusted R²", "eta2": "η²", "omega2": "ω²", "partial_eta2": "Partial η²",
    "partial_omega2": "Partial ω²", "generalized_eta2": "Generalized η²", "vif": "VIF", "se_factor": "SE factor",
    "lead_se": "SE of lead", "runner_up": "Runner-up", "logworth": "LogWorth", "lsd": "LSD", "sed": "SED",
    "lsn": "Least significant number", "lsv": "Least significant value", "percent_contribution": "% contribution",
    "percent_study": "% study variation", "percent_tolerance": "% tolerance", "cooks_d": "Cook's D",
    "sigma": "Root MSE", "cv": "CV", "std": "SD", "stderr": "SE", "var": "Variance", "nmiss": "N missing",
    "lclm": "Lower limit", "uclm": "Upper limit", "uss": "Uncorrected SS", "css": "Corrected SS",
    "sumwgt": "Sum of weights", "qrange": "Interquartile range", "stb": "Standardized estimate", "press": "PRESS",
    "dw": "Durbin-Watson D", "stdp": "SE of prediction", "stdr": "SE of residual", "student": "Studentized residual",
    "cookd": "Cook's D",
}  # fmt: skip
_LIMITS = re.compile(r"\blower(_adj)?, upper\1?\b")
NAME = re.compile(r"[^\W\d]\w*")


def _word(name: str) -> str:
    if name in _WORDS:
        return _WORDS[name]
    if not re.fullmatch("[a-z][a-z0-9_]*", name):
        return name
    words = " ".join(_WORDS.get(part, part).removesuffix(" value") for part in name.split("_"))
    return words if words[:2] in ("p ", "t ") else words[0].upper() + words[1:]


def heading(column: str, names: Collection[str], style: Style) -> str:
    """The heading of a column, or of a merged one such as "estimate (lower, upper)". The table has the `names`."""
    level = "" if style.level is None else f"{100 * style.level:.6g}% "
    interval = level + style.shown_as.get("limits", "CI")
    plain = "unadjusted " if "lower_adj" in names else ""
    words = {"p": "Unadjusted p"} if "p_adj" in names else {}
    if style.measure:
        words["estimate"] = style.measure.capitalize()
    for end in ("lower", "upper"):
        words[end] = f"{plain}{end} {level}limit".capitalize()
        words[f"{end}_adj"] = f"Adjusted {end} {level}limit"

    def word(name: str) -> str:
        return style.headings.get(name) or words.get(name) or _word(style.shown_as.get(name, name))

    if column in names:
        return word(column)
    before, *limits = _LIMITS.split(column, maxsplit=1)
    parts = [
        NAME.sub(lambda name: word(name[0]) if name[0] in names else name[0], part) for part in (before, *limits[1:])
    ]
    if not limits:
        return parts[0]
    interval = f"adjusted {interval}" if limits[0] else plain + interval
    return interval[0].upper() + interval[1:] if parts == ["(", ")"] else interval.join(parts)
