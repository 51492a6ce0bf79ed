"""The bytes of a text file as text."""

from __future__ import annotations

import codecs
import re

from linfit.io.options import Reading, shown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE = 200_000


def decode_text(content: bytes, reading: Reading) -> str:
    """The text, with no byte-order mark and with every line ended by a line feed."""
    encoding = reading.encoding or _marked(content)
    if encoding is None:
        text = _decoded(content, "utf-8") or (_legacy(content, reading) if content else "")
    else:
        try:
            text = content.decode(encoding)
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise reading.error(f"Line {line} is not valid {encoding}. Give the file's own encoding=.") from None
        if reading.encoding is None and encoding != "utf-8":
            reading.notes.append(f"The encoding is {encoding}.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # MS-DOS ended files with 1A
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise reading.error(
            f"Line {line} holds a zero byte, so this is not text. Save the table as CSV, or give encoding=."
        )
    return text


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(head) // 10):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return None


def _unusual_lines(text: str) -> str:
    return "\n".join(line for line in text.splitlines() if not line.isascii())[:_SAMPLE]


def _legacy(content: bytes, reading: Reading) -> str:
    """Text that is not UTF-8: Japanese or Western European, whichever reads as words."""
    lenient = content.decode("utf-8", "replace")
    sample = _unusual_lines(lenient)
    line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
    if len(re.findall("[^\0-\x7f\ufffd]", sample)) >= sample.count("\ufffd") and not _decoded(content, "euc_jp"):
        raise reading.error(f"The file is UTF-8, but line {line} is not. Correct that line, or give encoding=.")
    for encoding, name, plausible in (
        ("euc_jp", "EUC-JP", lambda text: re.search("[ぁ-ヶ]{2}", text)),
        ("cp932", "Shift-JIS", _is_japanese),
        ("cp1252", "Windows-1252", lambda text: not re.search("[^\0-\x7f]{4}", text)),
    ):
        text = _decoded(content, encoding)
        if text and plausible(sample := _unusual_lines(text)):
            word = next(cell for cell in re.split('[,;\t\n"]', sample) if not cell.isascii())
            reading.guess(f"The file was read as {name}. If {shown(word)} is misspelt, give another encoding=.")
            return text
    raise reading.error(
        f"Line {line} is not UTF-8, Shift-JIS or Windows-1252. Give encoding=, such as 'cp1251' or 'gbk', "
        "or save the table as CSV UTF-8."
    )


def _is_japanese(text: str) -> bool:
    """Western accents also decode as Shift-JIS, but as rare or half-width characters alone among Latin letters."""
    votes = 0
    for run in re.finditer("[^\0-\x7f]+", text):
        leads = [character.encode("cp932", "replace")[0] for character in run[0]]
        common = sum(0x81 <= lead <= 0x98 for lead in leads)
        if len(leads) == 1:
            in_word = text[run.start() - 1 : run.start()].isalpha() and leads[0] in (0x85, 0x92, 0x93, 0x94, 0x96, 0x97)
            votes += 1 if common and not in_word else -1
        else:
            votes += 2 if common or re.fullmatch("[ｦ-ﾟ]{3,}", run[0]) else -1
    return votes > 0
