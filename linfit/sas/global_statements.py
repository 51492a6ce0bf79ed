"""The statements that may stand anywhere: titles, options, ODS, LIBNAME and FILENAME."""

from __future__ import annotations

import re
from collections.abc import Callable

from linfit.sas.catalog import Block
from linfit.sas.language.cursor import Cursor, anything, not_supported
from linfit.sas.language.references import Reference, read_reference
from linfit.sas.language.tokens import Statement, Token
from linfit.sas.plan import OUTPUT, Step

_NUMBERED = re.compile(r"(title|footnote|symbol|axis|legend|pattern)([0-9]{0,3})")
_WINDOWS = re.compile(
    r"(?:\b(?:log|out|output|listing|lst|odsresults|results?|clear|cle|pgm|wpgm|editor|graph|select|all|cancel)\b"
    r"|[\s;])*",
    re.IGNORECASE,
)
_ROW_OPTIONS = {"obs": "max", "firstobs": "1", "sortseq": None, "_last_": None, "user": None, "yearcutoff": "1926"}


def note(place: Token, text: str) -> Step:
    return Step(None, OUTPUT.dot("notes").call("append", f"Line {place.line}: {text}"))


class Globals:
    """What global statements have set. Each handler gives the steps, if any, that its statement adds to the plan."""

    def __init__(self) -> None:
        self.lines: dict[str, dict[int, str]] = {"title": {}, "footnote": {}}
        self.shows_all = True  # until ODS SELECT NONE or ODS EXCLUDE ALL
        self.lists: dict[str, list[str]] = {}
        self.persist = False
        self.captures: list[tuple[Token, Reference]] = []

    def handler(self, statement: Statement) -> Callable[[Token, Cursor], list[Step] | None] | None:
        keyword = statement.keyword
        # A variable, an array or a label may have the name of a statement.
        if Cursor.after_keyword(statement).sees("=", "+", "[", "{", ":", *(() if keyword[:5] == "title" else "(")):
            return None
        if numbered := _NUMBERED.fullmatch(keyword):
            return self._line if numbered[1] in self.lines else self._drawing
        return {
            **dict.fromkeys(("goptions", "goption"), self._drawing),
            **dict.fromkeys(("options", "option"), self._options),
            **dict.fromkeys(("page", "skip"), lambda place, cursor: None),
            **dict.fromkeys(("x", "systask"), self._command),
            **dict.fromkeys(("libname", "filename"), self._path),
            "dm": self._windows,
            "ods": self._ods,
        }.get(keyword)

    def dress(self, block: Block) -> None:
        """Hand a procedure what applies to it. A list of tables serves one step."""
        block.display = {f"{kind}s": [own[at] for at in sorted(own)] or None for kind, own in self.lines.items()}
        block.display |= {"select": None if self.shows_all else [], **self.lists}
        self._hand_over(block)

    def resume(self, block: Block) -> None:
        """Hand a procedure what was asked for between two of its RUNs."""
        selected = block.display.get("select")
        if selected and "select" in self.lists:
            block.display["select"] = [*selected, *self.lists["select"]]
        self._hand_over(block)

    def _hand_over(self, block: Block) -> None:
        block.captures += self.captures
        self.captures = []
        if not self.persist:
            self.lists = {}

    def _line(self, place: Token, cursor: Cursor) -> None:
        """A title replaces those of its own and higher numbers."""
        kind = place.word.rstrip("0123456789")
        number = int(place.word[len(kind) :] or 1)
        is_quoted = any(token.kind == "text" for token in cursor.tokens)
        texts = []
        while not cursor.done:
            token = cursor.take()
            if is_quoted and token.kind != "text":
                anything(cursor)
            else:
                texts.append(token.value if token.glued or is_quoted else f" {token.value}")
        self.lines[kind] = {at: line for at, line in self.lines[kind].items() if at < number}
        if text := "".join(texts).strip():
            self.lines[kind][number] = text

    @staticmethod
    def _drawing(place: Token, cursor: Cursor) -> list[Step]:
        return [note(place, f"{place.value.upper()} is left out. It only styles plots.")]

    @staticmethod
    def _command(place: Token, cursor: Cursor) -> None:
        raise place.error("A program never runs a command. Remove this statement.")

    @staticmethod
    def _windows(place: Token, cursor: Cursor) -> None:
        if not all(_WINDOWS.fullmatch(token.value) for token in cursor.tokens):
            raise place.error("A program never runs a command. Of DM only the clearing of windows is accepted.")

    @staticmethod
    def _options(place: Token, cursor: Cursor) -> None:
        while not cursor.done:
            token = cursor.take()
            if token.word in _ROW_OPTIONS and cursor.peek(1).word != _ROW_OPTIONS[token.word]:
                raise not_supported(token, "This system option", ())

    @staticmethod
    def _path(place: Token, cursor: Cursor) -> list[Step]:
        name = cursor.name()
        if place.word == "filename" and cursor.peek().kind == "name" and not cursor.sees("clear", "list", "disk"):
            raise cursor.peek().error("A program runs no command and opens no address. FILENAME takes a quoted path.")
        path = next((token.value for token in cursor.tokens if token.kind == "text"), None)
        if path is None:
            return []
        reference = {"libref" if place.word == "libname" else "fileref": name.value}
        return [Step(None, OUTPUT.call("utility", place.word.upper(), **reference, path=path))]

    def _ods(self, place: Token, cursor: Cursor) -> list[Step] | None:
        first = cursor.peek()
        if cursor.accept("output"):
            self._output(cursor)
        elif any(token.word in ("select", "exclude") for token in cursor.tokens[:2]):
            cursor.at += not cursor.sees("select", "exclude")  # a destination, as in ODS LISTING SELECT
            self._selection(cursor.take().word, cursor)
        elif any(token.word in ("file", "body") for token in cursor.tokens):
            return [note(first, "ODS writes no file here. Export the results instead.")]
        return None

    @staticmethod
    def _table(cursor: Cursor) -> Token:
        """The last part of a path such as GLM.ANOVA.y.ModelANOVA."""
        name = cursor.take()
        while cursor.accept("."):
            name = cursor.take()
        return name

    def _selection(self, kind: str, cursor: Cursor) -> None:
        if cursor.sees("all", "none"):
            self.shows_all = (kind == "select") == cursor.sees("all")
            self.lists = {}
            self.persist = False
            return
        while not cursor.done:
            if cursor.sees("("):
                self.persist |= cursor.group().sees("persist")
            else:
                self.lists.setdefault(kind, []).append(self._table(cursor).value)

    def _output(self, cursor: Cursor) -> None:
        if cursor.accept("close", "clear", "show"):
            cursor.finish()
        while not cursor.done:
            if cursor.peek(1).word == "." and cursor.peek(3).word == "=":  # the procedure's name, as in Mixed.SolutionF
                cursor.at += 2
            name = cursor.take()
            if name.kind != "name" or not cursor.accept("="):
                raise cursor.since(name).error("ODS OUTPUT is supported as table=data set, with a plain ODS name.")
            self.captures.append((name, read_reference(cursor)))
