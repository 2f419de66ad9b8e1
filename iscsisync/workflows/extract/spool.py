"""A temporary file for the data of PDUs, until it is known where that belongs."""

from typing import IO

from iscsisync.tcp.payload import ByteSpan
from iscsisync.workflows.extract.operations import Part


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._size = file, 0
        self._at_end = True
        self._parts: dict[int, list[Part]] = {}  # by the position of the PDU

    def keep(self, position: int, spans: list[ByteSpan]) -> None:
        self._parts[position] = [Part(at, self.append(data), len(data)) for at, data in spans]

    def take(self, position: int, offset: int = 0) -> list[Part]:
        """Remove and return a PDU's data, as parts that start at `offset`."""
        return [Part(offset + at, *rest) for at, *rest in self._parts.pop(position, ())]

    def append(self, data: bytes) -> int:
        if not self._at_end:
            self._file.seek(self._size)
        self._size, self._at_end = self._size + self._file.write(data), True
        return self._size - len(data)

    def read(self, spooled: int, size: int) -> bytes:
        self._file.seek(spooled)
        self._at_end = False
        return self._file.read(size)

    def joined(self, parts: list[Part], start: int, end: int) -> bytes:
        """Return the parts' bytes from `start`, up to `end` or their first hole."""
        data = bytearray()
        for offset, spooled, size in sorted(parts):
            skip = start + len(data) - offset
            if 0 <= skip < size:
                data += self.read(spooled + skip, min(size - skip, end - start - len(data)))
        return bytes(data)
