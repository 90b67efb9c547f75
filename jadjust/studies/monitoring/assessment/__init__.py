"""What an engineer acts on, worked out from the record by criteria that may change at any time.

- `origin`: displacements from a chosen or averaged baseline, carried across replaced prisms
- `causes`: whether scale, refraction or tilt has changed at a station
- `references`: whether the points that carry a datum are the ones that stayed
- `verdicts`: stable, moved or not judged, for each point in each epoch, with the reason
- `lines`: a straight line through a series, whether it fits, and an honest sigma
- `acceleration`: whether a point speeds up, and its inverse velocities
- `gauges`: each watched quantity with its recent rate and its limits
"""
