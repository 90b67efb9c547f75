"""Solves a batch. A single problem is a batch of one.

- `members`: checks the input, and gives it an axis of members
- `paths`: the compiled programs
- `jobs`: checks the settings, and fits them to the problem
- `costs`: how long a call will run, and so how much compiling it repays
- `padded`: solves with the program of a size class
- `starts`: the search of subsets, and the simulation of a critical value
- `routes`: the order in which a member tries them, and the sizes of chunks
"""
