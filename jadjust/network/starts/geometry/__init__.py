"""Where its ties to a figure put one new point.

- `fix`: the choice among possible positions, and its grade.
- `figure`: a figure, and the interface of a geometry.
- `loci`: circles, rays and arcs, and where they cross.
- `plane`: the geometry of lengths, bearings and direction sets.
- `space`: the geometry of slope distances alone.
"""
