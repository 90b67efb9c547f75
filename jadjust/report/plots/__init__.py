"""The plots of each kind of result, drawn with matplotlib from its plain data.

base.py: the figure, its style, and helpers for axes and legends.
maps.py: a plan view with points, sights, ellipses and arrows.
adjustment.py, study.py, epochs.py, compare.py, design.py: a function for each plot of that kind.
"""
