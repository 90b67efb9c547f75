"""Leica GSI-8 and GSI-16, from total stations and digital levels.

- `words`: from a line to its words, and their units.
- `levels`: the readings of a level.
- `resections`: sights that stand before the setup that they belong to.
- `reader`: from the lines to a field book.
"""
