"""The work of `cut`: copy a capture without its disk data and secrets.

`first_pass` frames the PDUs, and `safe` picks the bytes that may be kept. On a second pass,
`redaction` writes each chosen frame's headers and those bytes into a buffer of zeros.
"""
