"""CSV: networks and epochs in, networks and result tables out.

Reading:

- `numbers`: decimal marks, units and angles as people type them.
- `table`: finds the tables in a file, however it was saved.
- `layouts`: the tables of a network, and the names of their columns.
- `observations`: from a row to an observation, and the correlations.
- `unit_doubts`: notes where a file suggests another unit than the one that was taken.
- `reader`: from the tables to a network.
- `point_lists`: a file of points, which may be a PNEZD list without a header.
- `scan`: one quick pass over a long file of epochs.
- `grouping`: which rows of a long file form an epoch.
- `epochs`: from that pass to the epochs.

Writing:

- `output`: from rows to text that a spreadsheet leaves alone.
- `writer`: the rows of a network.
- `result_tables`, `epoch_tables`: the rows of each kind of result.
"""
