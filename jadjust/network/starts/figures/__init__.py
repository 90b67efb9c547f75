"""Builds whole figures, in either geometry.

- `lookahead`: settles an ambiguous point by the points that follow from it.
- `refinement`: adjusts part of a figure, so that errors do not grow.
- `growth`: adds points to one figure, the most trustworthy first.
- `joining`: brings one figure into the frame of another.
- `assembly`: the figure of the known points, and local figures where it cannot go on.
- `attempts`: assembles again in other ways if a blunder has bent the result.
- `hinges`: places figures that touch only in single points.
"""
