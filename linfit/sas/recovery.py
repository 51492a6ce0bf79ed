"""After a step fails: all that it would have made or changed is withdrawn, so that no later step reads an old one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.cursor import member_key
from linfit.sas.language.macros import Macros
from linfit.sas.language.tokens import Token
from linfit.sas.runtime.library import automatic_name

_READS = ("data", "from", "use", "join", "set")
_WRITES = ("base", "store", "table", "view", "create", "into")
_FREE_FORM = ("sql", "iml", "datasets", "delete", "copy", "fedsql", "ds2")
_NAME_NO_SET = ("output", "outline", "outlier", "outliers")


def _members(tokens: Sequence[Token]) -> Iterator[tuple[str, str, int]]:
    """Each name that may be a data set's, with the word before it and its depth in parentheses."""
    before = ""
    depth = 0
    at = 0
    while at < len(tokens):
        token = tokens[at]
        depth += (token.word == "(") - (token.word == ")")
        if token.kind == "name":
            has_library = at + 2 < len(tokens) and tokens[at + 1].word == "."
            name = f"{token.word}.{tokens[at + 2].word}" if has_library else token.word
            at += 2 * has_library
            yield member_key(name), before, depth
        before = before if token.word == "=" else token.word
        at += 1


def _calls_macro(block: Block) -> bool:
    return any(statement.keyword == "%" for statement in block.statements)


def written_by(block: Block, existing: Sequence[str]) -> list[str]:
    """The data sets that a step would write, read from its words alone, since it may not parse."""
    if block.header.keyword == "data":
        called = [name for own in block.statements if own.keyword == "%" for name, _, _ in _members(own.tokens)]
        own = [name for name, _, depth in _members(block.header.tokens[1:]) if not depth]
        return [*(name for name in called if name in existing), *(own or ["_data_"])]
    members = [own for statement in (block.header, *block.statements) for own in _members(statement.tokens)]
    names = [
        name
        for name, before, _ in members
        if (before.startswith("out") or before.endswith("out")) and before not in _NAME_NO_SET
    ]
    names += [reference.name for _, reference in block.captures]
    if block.procedure == "sort" and not names:
        return [name for name, before, _ in members if before == "data"] or ["_last_"]
    if block.procedure in (*_FREE_FORM, "append") or block.header.keyword in ("%", "ods") or _calls_macro(block):
        names += [name for name, before, _ in members if before in _WRITES]
        names += [name for name, before, _ in members if name in existing and before not in _READS]
        deleting = [own.tokens for own in block.statements if own.keyword == "delete"]
        names += [name for tokens in deleting for name, _, _ in _members(tokens) if name in existing]
    elif any(statement.keyword == "output" for statement in block.statements) or block.procedure in _ALWAYS_WRITE:
        return names or ["_data_"]
    return names


_ALWAYS_WRITE = ("transpose", "rank", "standard", "stdize", "import", "score", "surveyselect", "expand")


def lose_data_sets(block: Block, catalog: Catalog, reason: str) -> None:
    library = catalog.library
    existing = [*library.frames, *library.given]
    for name in written_by(block, existing):
        name = {"_data_": automatic_name(catalog.made), "_last_": catalog.latest or ""}.get(name, name)
        if name != "_null_":
            library.lose(catalog.make(name), reason)
            library.latest = name


def withdraw(block: Block, catalog: Catalog, macros: Macros, reason: str) -> None:
    library = catalog.library
    statements = [block.header, *block.statements]
    lose_data_sets(block, catalog, reason)
    if macros.was_cut_short or any(own.whole.text.casefold().startswith("%inc") for own in statements):
        # What was not generated, or not read, may replace any data set.
        for name in [*library.frames, *(library.given if macros.was_cut_short else ())]:
            library.lose(name, reason)
        macros.was_cut_short = False
    if block.header.keyword == "%" and not block.header.whole.text.casefold().startswith(("%let", "%put", "%sys")):
        library.lose("", reason)
        catalog.latest = library.latest = ""
    stores = [name for name, before, _ in _members(block.header.tokens) if before == "outmodel"]
    stores += [name for own in statements if own.keyword == "store" for name, _, _ in _members(own.tokens[1:])]
    for name in stores:
        catalog.stores.pop(name, None)
        catalog.output.models.pop(name, None)
        library.lost[f"store {name}"] = reason
    for statement in statements:
        words = [token.word for token in statement.tokens]
        if statement.keyword == "filename" and words[1:]:
            library.lost[words[1]] = reason
        elif statement.keyword in ("value", "invalue", "picture") and block.procedure == "format":
            name = "".join(words[1:3]) if words[1:2] == ["$"] else "".join(words[1:2])
            library.formats.pop(f"@{name}" if statement.keyword == "invalue" else name, None)
        macros.forget(symbols_set(statement.tokens, block.procedure == "sql"), reason)


def symbols_set(tokens: Sequence[Token], is_sql: bool = False) -> Iterator[str]:
    """The macro variables of CALL SYMPUT and of SQL's INTO. A star stands for a name that is computed."""
    for at, (token, following) in enumerate(pairwise(tokens)):
        if is_sql and token.word == ":":
            yield following.word
        elif token.word in ("symput", "symputx"):
            name, after = [*tokens[at + 2 : at + 4], token, token][:2]
            yield name.value.strip().casefold() if name.kind == "text" and after.word == "," else "*"
