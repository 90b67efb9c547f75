"""What moved: displacements from the baseline, and congruence tests.

- `congruence`: tests of shifts, and the search for the points that stayed
- `noise`: poor fits, and the variance factor of each test
- `resection`: each station's scale, refraction and tilt, from the reference points
- `deformation`: keeps the baseline, brings epochs into the datum of those points, and tests them
"""
