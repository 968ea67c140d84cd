"""The one error that users are meant to see, and the wording that its messages share."""

import difflib
from collections.abc import Iterable


class PafflowError(Exception):
    """A mistake in the config or the data. The message names the cause and the fix."""


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest choice, led by a space; empty if none is near."""
    spelt = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), list(spelt), n=1)
    return f" Did you mean `{spelt[nearest[0]]}`?" if nearest else ""


def listing(values: Iterable[object], most: int = 12) -> str:
    """Values joined by commas, cut short after `most`."""
    texts = [spell(value) for value in values]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def spell(value: object) -> str:
    """A value as a user would type it: 1, not 1.0 or True."""
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer() and abs(value) < 1e16):
        return str(int(value))
    return str(value)
