"""Users' text, made safe to print."""

import unicodedata

_TURNS_TEXT = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def plain(text: str) -> str:
    """Text without the characters that a terminal would obey, such as escape codes. Line breaks stay."""
    return "".join(" " if letter == "\t" else letter for letter in text if letter in "\n\t" or not _is_obeyed(letter))


def _is_obeyed(letter: str) -> bool:
    return letter in _TURNS_TEXT or unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp")


def one_line(text: str) -> str:
    return plain(text).replace("\n", " ")
