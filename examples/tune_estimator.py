"""Tune Huber's limit to a generated dam network that has two outliers of 3 to 10 sigmas."""

import argparse

import jadjust as ja
from jadjust.network.generate import dam_network

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=512)
parser.add_argument("--steps", type=int, default=40)
effort = vars(parser.parse_args())

tuning = ja.tune(dam_network(), estimator="huber", outliers=2, magnitude=(3, 10), **effort)
print(tuning)
print("use --robust", tuning.text if tuning.gained else "huber")
