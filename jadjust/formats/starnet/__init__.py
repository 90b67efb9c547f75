"""STAR*NET data files and projects.

- `modes`: the settings by which a record is read, and the inline options that change them.
- `project`: the settings, instruments and data files of a project.
- `fields`: names, values, sigmas and heights in a record.
- `reader`: from the records to a field book.
"""
