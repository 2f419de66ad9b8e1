"""Infer what the network did from the history of segments and ACKs.

The results are the order of arrival at the receiver, lost and reordered segments, stalls and
outages. `scoreboard` drives the other modules. A copy is one packet's transmission of some bytes,
as the capture shows it. Nothing here reads payload.
"""
