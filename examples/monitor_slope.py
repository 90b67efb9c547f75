"""Ninety days on a generated slope: one prism creeps, and a reference prism is knocked."""

import jadjust as ja
from jadjust.studies.monitoring.generate import slope_campaign

made = slope_campaign(
    90, prisms=12, references=5, steps={"R2": (0.012, 0, 0)}, velocities={"P3": (-0.05, 0, -0.02)}
)
result = ja.epochs(made.network, observed=made.observed, times=made.times, alpha=0.001)
print(result)

knocked = result.moved[:, result.points.index("R2")]
print("R2 first failed its test on", result.epochs[knocked.argmax()].time)
