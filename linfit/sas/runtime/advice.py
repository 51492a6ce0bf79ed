"""linfit's options as SAS spells them, for the advice in errors and notes."""

from __future__ import annotations

import re

_Q = "[\"']"
_SPELLINGS = {
    rf"ddf={_Q}kenward-roger{_Q}": "DDFM=KR",
    rf"ddf={_Q}satterthwaite{_Q}": "DDFM=SATTERTHWAITE",
    rf"ddf={_Q}containment{_Q}": "DDFM=CONTAIN",
    rf"ddf={_Q}between-within{_Q}": "DDFM=BETWITHIN",
    rf"ddf={_Q}residual{_Q}": "DDFM=RESIDUAL",
    r"ddf=": "DDFM=",
    r"bounded=True": "the default, without NOBOUND",
    r"method=.(r|m)(s|m)pl.": r"METHOD=\1\2PL",
    r"scale=.response.": "ILINK",
    r"adjust_df=.row.": "ADJDFE=ROW",
    r"samples=": "NSAMP=",
    r"random_effects\(\)": "SOLUTION in the RANDOM statement",
    r"lsmeans\(\)": "LSMEANS",
    r"bounded=False": "NOBOUND",
    r"firth=True": "FIRTH",
    r"nugget=True": "LOCAL",
    r"om=True": "OM",
    r"quadrature=(\d+)": r"METHOD=QUAD(QPOINTS=\1)",
    r"quadrature=": "METHOD=QUAD",
    rf"method={_Q}reml{_Q}": "METHOD=REML",
    rf"method={_Q}ml{_Q}": "METHOD=ML",
    rf"dispersion={_Q}pearson{_Q}": "SCALE=PEARSON",
    rf"dispersion={_Q}estimate{_Q}": "RANDOM _RESIDUAL_",
    rf"family={_Q}negative-binomial{_Q}": "DIST=NEGBIN",
    rf"family={_Q}ordinal{_Q}": "DIST=MULTINOMIAL",
    rf"family={_Q}multinomial{_Q}": "LINK=GLOGIT",
    rf"family={_Q}(\w+){_Q}": r"DIST=\1",
    rf"link={_Q}(\w+){_Q}": r"LINK=\1",
    rf"adjust={_Q}(\w+){_Q}": r"ADJUST=\1",
    rf"covariance={_Q}empirical{_Q}": "EMPIRICAL",
    r"trials=": "the form events/trials",
    r"alpha=": "ALPHA=",
    r"event=": "EVENT=",
    r"offset=": "OFFSET=",
    r"[Ww]rite C\((\w+)\) or list it in categorical=": r"list \1 in the CLASS statement",
    r"categorical=": "the CLASS statement",
}
_PATTERNS = [(re.compile(rf"\b{pattern}"), spelling) for pattern, spelling in _SPELLINGS.items()]


def in_sas_terms(text: str) -> str:
    """Only the spellings of options change. A text that has none is returned as it is, with any code."""
    changed = text
    for pattern, spelling in _PATTERNS:
        changed = pattern.sub(spelling, changed)
    return text if changed == text else changed
