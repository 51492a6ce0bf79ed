"""Rewriting the JSON of an older format as that of the next, one format at a time."""

from collections.abc import Callable
from typing import Any

from linfit.store.codec import Invalid

FORMAT_VERSION = 2

# Format 1 stored its notes as bare sentences. These are their openings, which can no longer change.
_CODES_OF_FORMAT_1: dict[str, str] = {"The model is saturated": "saturated"}
_FIELDS_OF_NOTES = ("notes", "caveats", "remarks")


def _coded(sentence: str) -> object:
    for opening, code in _CODES_OF_FORMAT_1.items():
        if sentence.startswith(opening):
            return {"note": [sentence, code]}
    return sentence


def _give_notes_codes(model: Any) -> Any:
    for part in ("layout", "solution"):
        fields = model["fields"]["fit"]["fields"][part]["fields"]
        for name in fields.keys() & _FIELDS_OF_NOTES:
            fields[name] = list(map(_coded, fields[name]))
    return model


_MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _give_notes_codes}


def migrated(model: object, version: int) -> object:
    for step in range(version, FORMAT_VERSION):
        migration = _MIGRATIONS[step]
        try:
            model = migration(model)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise Invalid(f"it does not follow format {step}") from None
    return model
