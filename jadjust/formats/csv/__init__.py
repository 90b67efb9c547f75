"""CSV: networks and epochs in, networks and result tables out."""
