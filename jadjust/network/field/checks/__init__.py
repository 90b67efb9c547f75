"""What the readings say of themselves before any adjustment. Each check gives a list of records.

- `limits`: when a difference is too large
- `faces`: face differences, collimation and index error, and the repeatability of ISO 17123-3
- `reciprocal`: lines that were measured forward and back
- `loops`: short independent loops in a graph
- `levelling`: the misclosures of levelling loops, and a line that may be misnamed
- `traverses`: the misclosures of traverses
- `review`: all of these, with a note of each that fails
"""
