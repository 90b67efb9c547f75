"""Tune two estimators to a generated dam network that has two outliers of 3 to 10 sigmas."""

import jadjust as ja
from jadjust.network.generate import dam_network

for name in ("huber", "qdf"):
    tuning = ja.tune(dam_network(), estimator=name, outliers=2, magnitude=(3, 10), trials=512)
    print(f"{name}: {tuning}\n")
