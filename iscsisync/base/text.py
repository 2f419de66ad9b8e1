"""Text from the wire, made safe to show."""

import re
import shlex
import sys
from collections.abc import Sequence


def printable(text: str) -> str:
    """Spell out whatever a terminal or an XML parser would act on."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def count(number: int, noun: str, plural: str = "") -> str:
    """`1 PDU`, `1,024 PDUs`."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def frame_list(frames: list[int], most: int = 3) -> str:
    """`frame 7`, `frames 7, 9, 12, ...`; nothing if there are none."""
    shown = ", ".join(map(str, frames[:most])) + ", ..." * (len(frames) > most)
    return f"frame{'s' * (len(frames) > 1)} {shown}" if frames else ""


def shell_words(words: Sequence[str]) -> str:
    """Quoted for this system's shell; cmd.exe knows no single quotes."""
    if sys.platform == "win32":
        return " ".join(
            f'"{word}"' if re.search(r"[\s&|<>^(),;=']|^$", word) else word for word in words
        )
    return shlex.join(words)
