"""What moved: displacements from the baseline, and congruence tests.

- `congruence`: tests of shifts, and the search for the points that stayed
- `deformation`: keeps the baseline, brings epochs into the datum of those points, and tests them
"""
