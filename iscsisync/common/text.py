"""Helpers that build the text of messages, and make text from the wire safe to print."""

import re
import shlex
import sys
from collections.abc import Sequence


def printable(text: str) -> str:
    """Return the text with an escape for each character that a terminal or XML would act on."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def count(number: int, noun: str, plural: str = "") -> str:
    """Return a number with its noun, as in `1 PDU` or `1,024 PDUs`."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def first_few(items: Sequence[object], most: int) -> str:
    """Join the first `most` items with commas, and add dots if there are more."""
    return ", ".join(map(str, items if len(items) <= most else [*items[:most], "..."]))


def in_a_row(phrases: Sequence[str]) -> str:
    """Return some phrases joined as in `a, b and c`."""
    return " and ".join(filter(None, (", ".join(phrases[:-1]), *phrases[-1:])))


def frame_list(frames: list[int], most: int = 3) -> str:
    """Return `frame 7` or `frames 7, 9, 12, ...`, or nothing if there are none."""
    noun = "frame" if len(frames) == 1 else "frames"
    return f"{noun} {first_few(frames, most)}" if frames else ""


def shell_words(words: Sequence[str]) -> str:
    """Return the words quoted for this system's shell; cmd.exe knows no single quotes."""
    if sys.platform == "win32":
        return " ".join(
            f'"{word}"' if re.search(r"[\s&|<>^(),;=']|^$", word) else word for word in words
        )
    return shlex.join(words)
