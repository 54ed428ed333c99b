"""Numbers and names as they are printed."""

import math
import unicodedata

# Control codes drive a terminal, and direction overrides reorder the text around a name.
_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")

_ACTING = ("Cc", "Cs", "Zl", "Zp")  # with halves of characters, and line and paragraph separators


def printable(text: str) -> str:
    """Text from a user's file, with each character that acts instead of showing spelt out."""
    return "".join(
        ascii(char)[1:-1] if char in _OVERRIDES or unicodedata.category(char) in _ACTING else char
        for char in text
    )


def decimals(size: float, digits: int = 3) -> int:
    """How many decimals show a number of this size to so many significant digits."""
    return max(0, digits - 1 - math.floor(math.log10(size))) if size > 0 else 0


def number(value: float, places: int | None = None) -> str:
    """With thousands marks and a true minus. Without `places`, only a small number gets a decimal."""
    if places is None:
        places = 1 if 0.05 <= abs(value) < 100 else 0
    return f"{value:z,.{places}f}".replace("-", "−")


def count(amount: int, one: str, many: str = "") -> str:
    return f"{amount:,} {one if amount == 1 else many or one + 's'}"
