"""What moved: displacements from the baseline, congruence tests and velocities.

baseline.py     the coordinates that displacements are measured from
congruence.py   tests of shifts, and the search for the points that stayed
deformation.py  brings epochs into the datum of those points, and records the tests
velocity.py     a straight line through each coordinate
"""
