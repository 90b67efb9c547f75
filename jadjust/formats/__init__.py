"""Files in and out, with a folder for each format.

- `reading`: `ja.read` and `ja.read_epochs`, and the one place that tells the formats apart.
- `writing`: `ja.write`, which chooses the format by the file's name.
- `starters`: the generated files that `jadjust example` writes.
- `gama/`: gama-local XML.
- `csv/`: networks, epochs and result tables as CSV.
- `states/`: archives from which work goes on later.
- `text/`: what the text formats share.
"""
