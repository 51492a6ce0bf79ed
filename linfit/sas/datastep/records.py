"""Lines of data, and SAS's pointer over them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from linfit.sas.language.cursor import Options
from linfit.sas.language.tokens import Token

_CARD = 80


class EndOfData(Exception):
    """INPUT wanted another line, and there is none."""


class Records:
    """`places` are the program's own lines, which SAS pads to 80 columns. Those of a file have none.

    With DSD, two delimiters enclose a missing value, and quotes of either kind a text.
    """

    def __init__(self, lines: Sequence[str], options: Options, places: Sequence[Token] = ()) -> None:
        self.first: int = options.get("firstobs", 1) - 1
        self.lines: list[str] = [
            line.expandtabs() if "expandtabs" in options else line for line in lines[: options.get("obs")]
        ]
        self.places = places
        self.options = options
        self.stays = "missover" in options or "truncover" in options
        self.dsd = "dsd" in options
        self.furthest: int = self.first - 1
        self.number = self.top = self.furthest  # the line, and the first of its record
        self.column = 0
        self.hold = ""
        self.short_lines: list[int] = []
        stops = re.escape(options.get("dlm") or ("," if self.dsd else " \t"))
        quoted = r"""(?P<quoted>"(?:[^"]|"")*"|'(?:[^']|'')*') *"""
        self._listed = re.compile(
            rf"(?: *{quoted}|(?P<value>[^{stops}]*))(?P<closer>[{stops}]|$)"
            if self.dsd
            else rf"[{stops}]*(?P<value>[^{stops}]+)(?P<closer>[{stops}]?)"
        )
        spaces = r"\s*(?P<value>\S+(?: \S+)*)(?P<closer>\s?)"
        self._spaced = self._listed if self.dsd or "dlm" in options else re.compile(spaces)

    @property
    def at_last_line(self) -> bool:
        return self.furthest + 1 >= len(self.lines)

    def line_name(self, number: int) -> str:
        return f"Line {self.places[number].line}" if self.places else f"Line {number + 1} of the file"

    def place(self, number: int, text: str) -> Token | None:
        if not self.places:
            return None
        start = self.places[number].start + max(0, self.places[number].value.find(text))
        return replace(self.places[number], start=start, end=start + len(text))

    def go_to(self, number: int) -> None:
        if number >= len(self.lines):
            raise EndOfData
        self.number = number
        self.column = 0
        self.furthest = max(self.furthest, number)

    def begin(self) -> None:
        """The start of an INPUT statement."""
        if not self.hold:
            self.go_to(self.furthest + 1)
            self.top = self.number

    def move(self, kind: str, amount: int) -> None:
        if kind in ("/", "#"):
            self.go_to(self.number + 1 if kind == "/" else self.top + max(amount, 1) - 1)
        else:
            self.column = max(0, amount - 1 if kind == "@" else self.column + amount)

    def _flow_over(self, held: bool) -> None:
        short = self.number if self.column and not held else None
        self.go_to(self.number + 1)
        if short is not None:
            self.short_lines.append(short)

    def fixed(self, start: int | None, width: int, held: bool) -> str:
        """The text of so many columns."""
        self.column = self.column if start is None else start
        while True:
            line: str = self.lines[self.number]
            end = self.column + width
            room = -(-max(len(line), 1) // _CARD) * _CARD if self.places else len(line)
            if end <= room or "truncover" in self.options or "pad" in self.options:
                break
            if self.stays:
                line = ""
                break
            self._flow_over(held)
        text = line[self.column : end]
        self.column = end
        return text

    def listed(self, has_spaces: bool, held: bool) -> str:
        """The text of the next value."""
        pattern = self._spaced if has_spaces else self._listed
        while True:
            line = self.lines[self.number].rstrip(" ")
            # With DSD a line that ends in a delimiter has one more value, which is missing.
            if line and self.column <= len(line) and (match := pattern.match(line, self.column)):
                self.column = match.end() + (not match["closer"])
                if self.dsd and pattern is self._listed and (quoted := match["quoted"]):
                    return quoted[1:-1].replace(quoted[0] * 2, quoted[0])
                return str(match["value"])
            if self.stays:
                return ""
            self._flow_over(held)
