"""Text from the wire, made safe to show."""


def printable(text: str) -> str:
    """Spell out whatever a terminal or an XML parser would act on."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def count(number: int, noun: str, plural: str = "") -> str:
    """`1 PDU`, `1,024 PDUs`."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
