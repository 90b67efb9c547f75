"""GNU Gama's gama-local XML, read and written.

- `xml_events`: the safe streaming parser.
- `schema`: which elements and attributes there are.
- `values`: the numbers, angles and banded covariances in them.
- `reader`: from a document to a network.
- `writer`: from a network to a document.
"""
