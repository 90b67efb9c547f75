"""GNU Gama's gama-local XML, read and written."""
