"""The observations as bare geometry. A tie is one measurement between numbered points.

- `ties`: ties and direction sets, looked up by point, and the vote among repeats.
- `survey`: a network's ties, with the coordinates that are known so far.
- `reduction`: sights in space, reduced to plane lengths, bearings and height differences.
- `heights`: heights carried along those differences.
"""
