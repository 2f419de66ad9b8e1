"""The work of `extract`: rebuild disk images from the blocks that crossed the wire.

`extractor` runs the steps: `transfers`, `periods`, `volumes`, `effects`, `contents` and `images`.
"""
