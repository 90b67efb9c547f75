"""The plots of each kind of result, drawn with matplotlib from its plain data.

- `base`: the figure, its style, and helpers for axes and legends.
- `maps`: a plan view with points, sights, ellipses and arrows.
- `series`: the plots of epochs along time.
- `adjustment`, `study`, `epochs`, `compare`, `design`, `propagation`: a function for each plot of
  that kind.
"""
