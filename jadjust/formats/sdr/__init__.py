"""Sokkia SDR33 and SDR2x, which Trimble and Nikon instruments export too.

- `reader`: from the records to a field book.
"""
