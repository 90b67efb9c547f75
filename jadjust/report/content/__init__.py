"""What is said of each kind of result. Each kind's `report(document, form)` builds a `Report`.

- `parts`: a report, its conclusions and its tables.
- `columns`: the kinds of column, such as names, lengths and simulated figures.
- `adjustment`, `study`, `epochs`, `compare`, `design`, `propagation`: one for each kind of result.
- `verdicts`: a monitored network's verdict, limits and accelerating points.
- `faults`: an adjustment's wrong control, and the explanations that fit alike.
- `field`: the checks of a field file's readings.
- `many`: the table of many adjustments, with a row for each.
"""
