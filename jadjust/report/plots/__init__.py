"""The plots of each kind of result, drawn with matplotlib from its plain data."""
