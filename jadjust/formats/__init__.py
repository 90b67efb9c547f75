"""Files in and out, with a folder for each format.

- `reading`: `ja.read`, `ja.read_sights` and `ja.read_epochs`.
- `field_options`: the options for field files, as users write them.
- `instruments`: an instrument's accuracy from an option or a small file.
- `inputs`: the one place that tells the formats apart, and makes one network of several files.
- `writing`: `ja.write`, which chooses the format by the file's name.
- `starters`: the generated files that `jadjust example` writes.
- `gama/`: gama-local XML.
- `csv/`: networks, epochs and result tables as CSV.
- `gsi/`, `sdr/`, `starnet/`, `fieldbook/`: field files, each read into a field book.
- `states/`: archives from which work goes on later.
- `text/`: what the text formats share.
"""
