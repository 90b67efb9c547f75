"""The equations of an adjustment in compiled form: linearize, whiten, factor, step."""
