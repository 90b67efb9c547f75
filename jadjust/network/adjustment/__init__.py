"""Adjusts a network, and gives the result in the user's names.

result.py: `adjust`, and the `Adjustment` with the questions that it answers.
figures.py: what an adjustment holds and lists, which is all that its JSON file needs.
records.py: the rows of those lists.
document.py: those figures as the plain data of the JSON file.
solution.py: solves in the right datum and from a sound start, and holds the engine's numbers.
precision.py: the sigmas and ellipses of points.
quality.py: the reliability of each observation, and the suspects.
influence.py: the derivatives of the coordinates by the observations and the control.
"""
