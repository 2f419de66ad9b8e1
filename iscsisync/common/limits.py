"""All limits on the memory that a capture can take. docs/limits.md explains them to users."""

MIB = 1 << 20

# Past these the file is taken to be damaged: reading stops and the result is partial.
RECORD_BYTES = 16 * MIB
PCAPNG_BLOCK_BYTES = 32 * MIB
PCAPNG_INTERFACES = 65_536

# Past these the file is refused.
COMPRESSION_DEPTH = 3
SPOOL_BYTES = 4096 * MIB  # formats that need seeking, copied out of a pipe or a decompressor

# Past these a packet is skipped and counted.
ENCAPSULATIONS = 16  # VLAN tags, labels, tunnels and IP headers together
IPV6_EXTENSION_HEADERS = 16

# Past these the oldest datagram is dropped and counted.
FRAGMENTS = 16_384
FRAGMENT_BYTES = 32 * MIB

# Past these the oldest connection is forgotten, and counted if it was open and may be iSCSI.
CONNECTIONS = 20_000  # at once
IDLE_FLOWS = 200_000  # handshakes that carried no data yet, and flows known not to be iSCSI

# Past this the prefilter drops the oldest packets of connections that show no iSCSI header.
PREFILTER_BYTES = 32 * MIB

# Past this further connections are skipped and counted, and the result is partial.
REPORTED_CONNECTIONS = 30_000

# Past these, reassembly stops waiting for a hole. The hole is counted, and its bytes are missing.
HELD_BYTES = 256 * MIB  # behind holes, all streams together
HELD_BYTES_WITHOUT_ACKS = 64 * MIB  # in a stream whose receiver is not in the capture
HELD_PIECES = 65_536  # in one stream

# Past this, segments are scored without waiting for their holes to close, with a warning.
PENDING_SEGMENTS = 1_000_000

# Past this, PDUs are framed without waiting for their data, whose digests go unchecked.
FRAMER_BYTES = 256 * MIB

# Past this the rest of a direction's login text is ignored, with a warning.
LOGIN_TEXT_BYTES = 64 * 1024

# Past this the oldest commands are reported as cut off.
OPEN_TASK_PDUS = 500_000

# Past this the oldest pause frames, or ICMP errors, are forgotten and explain no wait.
SIGNALS = 50_000

# Past this a connection's further kinds of event are still counted, but lose their details.
EVENT_KINDS = 2000

# Past REPEATS recurring events, equal events of one connection are summed once per second.
REPEATS, SUMMED_NS = 100_000, 10**9
