"""Rewriting the JSON of an older format as that of the next, one format at a time."""

from collections.abc import Callable
from typing import Any

from linfit.store.codec import Invalid

FORMAT_VERSION = 2

# Format 1 stored its notes as bare sentences. These are their openings, which can no longer change.
_CODES_OF_FORMAT_1: dict[str, str] = {
    "A boundary fit": "boundary",
    "LS-means are for random effects of 0": "ls-means",
    "The model is for": "event",
    "The model is saturated": "saturated",
    "The offset ": "offset",
}
_FIELDS_OF_NOTES = ("notes", "caveats", "remarks")


def _coded(sentence: str) -> object:
    for opening, code in _CODES_OF_FORMAT_1.items():
        if sentence.startswith(opening):
            return {"note": [sentence, code]}
    return sentence


def _from_format_1(model: Any) -> Any:
    layout, solution = (model["fields"]["fit"]["fields"][part]["fields"] for part in ("layout", "solution"))
    if layout["like"] == "sas" and solution["denominator"]["class"] == "satterthwaite":
        solution["denominator"]["fields"]["skips_small_df"] = True  # SAS's rule, which was then the only one
    for fields in (layout, solution):
        for name in fields.keys() & _FIELDS_OF_NOTES:
            fields[name] = list(map(_coded, fields[name]))
    return model


_MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_format_1}


def migrated(model: object, version: int) -> object:
    for step in range(version, FORMAT_VERSION):
        migration = _MIGRATIONS[step]
        try:
            model = migration(model)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise Invalid(f"it does not follow format {step}") from None
    return model
