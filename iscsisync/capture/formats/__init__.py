"""Read capture files and pipes into batches of frames.

`detect` identifies a file by its content and unpacks it, and each file format has a module. Nothing
here looks inside a frame.
"""
