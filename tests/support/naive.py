"""A receiver as plain as can be, to hold the fast accounting against.

It is handed real bytes, a segment at a time, and knows no boundary that it has not parsed or
been told.
"""


class NaiveReceiver:
    def __init__(self, in_order=False):
        self._in_order = in_order
        self._bytes = {}
        self._held = set()
        self._ready = set()
        self._unparsed = {0}  # known PDU starts
        self._parsed = set()
        self._next = 0
        self.buffered_bytes = self.peak_buffer_bytes = 0

    def receive(self, offset, data, announced=(), header_bytes=None, data_digest=lambda start: 0):
        """`header_bytes` gives, by start, the size of BHS, AHS and digest together."""
        new = {offset + i for i in range(len(data))} - self._bytes.keys()
        self._bytes |= {at: data[at - offset] for at in new}
        self._unparsed |= set(announced) - self._parsed
        if self._in_order:
            while self._next in self._bytes:
                self._ready.add(self._next)
                self._next += 1
        else:
            while any(
                self._parse(start, header_bytes.get(start, 0), data_digest(start))
                for start in sorted(self._unparsed)
            ):
                pass
        self.buffered_bytes += len(new - self._ready)
        self._held = (self._held | new) - self._ready
        self.peak_buffer_bytes = max(self.peak_buffer_bytes, len(self._held))

    def _parse(self, start, header_size, data_digest):
        # A header byte is ready once its PDU is located. The model grants that to an AHS byte
        # too, even if it comes before the byte with the AHS length.
        header = range(start, start + header_size)
        self._ready.update(header)
        if not header or any(at not in self._bytes for at in header):
            return False
        length = int.from_bytes(bytes(self._bytes[at] for at in range(start + 5, start + 8)))
        end = header.stop + length + -length % 4 + (data_digest if length else 0)
        self._ready.update(range(header.stop, end))
        self._parsed.add(start)
        self._unparsed = (self._unparsed | {end}) - self._parsed
        return True
