"""Many adjustments that answer one question."""
