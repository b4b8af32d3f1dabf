"""How an error lists names, and suggests one."""

import difflib
from collections.abc import Collection

MAX_LISTED = 12


def listing(names: Collection[str]) -> str:
    """Names as a sentence lists them, cut short if there are many."""
    shown = [name if name.isprintable() else repr(name) for name in list(names)[:MAX_LISTED]]
    if len(names) > MAX_LISTED:
        shown.append(f"{len(names) - MAX_LISTED} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]])) or "nothing"


def suggestion(word: str, choices: Collection[str]) -> str:
    """The end of a sentence about an unknown `word`: the nearest choice, or all of them."""
    spellings = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), spellings, n=1)
    return f"did you mean {spellings[nearest[0]]!r}?" if nearest else f"use one of {', '.join(choices)}"
