"""Field books in CSV, which have a row for each sight or staff reading.

- `layouts`: their tables, and the names that their columns go by.
- `sights`: the rows of a total station.
- `levels`: the rows of a level, and height differences.
- `reader`: from the tables to a field book.
- `epochs`: a book that holds several epochs.
"""
