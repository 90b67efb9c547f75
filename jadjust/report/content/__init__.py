"""What is said of each kind of result. Each kind's `report(document, form)` builds a `Report`.

parts.py: a report, its conclusions and its tables.
columns.py: the kinds of column, such as names, lengths and simulated figures.
adjustment.py, study.py, epochs.py, compare.py, design.py: one for each kind of result.
"""
