"""Takes epochs in, finds what each determines, and adjusts them as batches."""
