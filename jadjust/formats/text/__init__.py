"""What the text formats share.

- `decoding`: from the bytes of a file to its text.
- `values`: the limits of numbers, sexagesimal angles, bearings, and rounding.
- `records`: the lines of an instrument's file, and a note of those that are not used.
- `titles`: units that a title or a comment speaks of.
- `dates`: dates and times, in a file or in its name.
"""
