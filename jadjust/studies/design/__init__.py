"""Network design: pre-analysis, and the search for repetitions and places."""
