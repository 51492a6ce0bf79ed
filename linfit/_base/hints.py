"""Pointers from other tools' spellings to linfit's. They appear in errors alone: none is accepted."""

from typing import Any

_PAIRS = "For all pairs use lsmeans(...).diff()."
_RANDOM = "Random terms go in the formula, as in y ~ A + (1 | block)."

# By the kind of name, then its spellings in lower case. A hint is either linfit's word for it, or a sentence.
_HINTS = {
    "ddf": {"kr kenwardroger kenward_roger": "kenward-roger", "sat satterth": "satterthwaite", "bw": "between-within"},
    "adjustment": {"bon bonf": "bonferroni", "bh fdr_bh": "fdr", "hsd": "tukey", "t lsd": "none"},
    "contrast": {
        "pairwise revpairwise tukey": _PAIRS,
        "trt.vs.ctrl dunnett": "To compare with a control use diff(control=...).",
    },
    "option": {
        "random groups re_formula": _RANDOM,
        "ddfm": "Write ddf=.",
        "reml": "Write method='ml' or method='reml'.",
    },
    "attribute": {
        "pairs": _PAIRS,
        "emmeans": "Use lsmeans().",
        "params coef": "Use coefficients().table['estimate'].",
        "aic aicc bic": "It is in the model's stats, as in stats['aic'].",
    },
}


def hint_for(kind: str, name: Any) -> str:
    """The hint for a name that linfit does not know, or ""."""
    spelling = name.casefold() if isinstance(name, str) else None
    return next((hint for names, hint in _HINTS.get(kind, {}).items() if spelling in names.split()), "")


def missing_attribute(owner: object, name: str) -> Any:
    """A `__getattr__` that adds the hint."""
    if hint := hint_for("attribute", name):
        raise AttributeError(f"{type(owner).__name__!r} object has no attribute {name!r}. {hint}")
    return object.__getattribute__(owner, name)  # raises the first error again, even one from inside a property
