"""Tune Huber's limit to a generated dam network that has two outliers of 3 to 10 sigmas."""

import jadjust as ja
from jadjust.network.generate import dam_network

tuning = ja.tune(dam_network(), estimator="huber", outliers=2, magnitude=(3, 10), trials=512)
print(tuning)
print("use --robust", tuning.text if tuning.gained else "huber")
