"""Text as people save and mistype it."""

import codecs
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

from ems.errors import InputError, Problem

GARBLED = "\N{REPLACEMENT CHARACTER}"
NOT_UTF8 = "this is not UTF-8 text; save the file as UTF-8"

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(Problem(f"no such file{suggest_file(path)}", path)) from None
    except OSError as error:
        raise InputError(Problem(f"cannot be read: {error.strerror}", path)) from None


def decode(data: bytes, path: Path) -> str:
    """The text of a file, with plain line ends and spaces.

    A legacy code page cannot be told from the bytes, so what is not UTF-8 becomes `GARBLED`. That is
    harmless in a comment, and a reader refuses it wherever the text matters.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError(Problem(NOT_UTF8, path, 1))
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was probably meant."""
    by_folded = {name.casefold(): name for name in known}
    matches = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7)
    return by_folded[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: what was probably meant, or else the choices."""
    choices = list(known)
    if match := closest(word, choices):
        return f"; did you mean {match!r}?"
    return f"; choose from {', '.join(choices)}" if 0 < len(choices) <= 25 else ""


def suggest_file(missing: Path) -> str:
    """The end of a message about a missing file: its neighbour of nearly the same name, if any."""
    try:
        names = [
            path.name for path in missing.parent.iterdir() if path.suffix.lower() == missing.suffix.lower()
        ]
    except OSError:
        return ""
    match = closest(missing.name, names)
    return f"; did you mean {match!r}?" if match and match != missing.name else ""
