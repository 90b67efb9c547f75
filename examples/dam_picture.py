"""Draws the README's picture: the generated dam, with one distance 12 mm too long.

python examples/dam_picture.py docs/images/dam.svg
"""

import sys
from dataclasses import replace

import jadjust as ja

path = sys.argv[1] if len(sys.argv) > 1 else "dam.svg"
network = ja.read("example:dam")
row = [one.label for one in network.observations].index("distance from P4 to D5")
spoiled = network.observations[row]
network.observations[row] = replace(spoiled, value=spoiled.value + 0.012)

result = ja.adjust(network)
ja.plot(result, path=path)
print(f"{path}: the blunder is estimated at {1e3 * result.suspects[0].blunder:.1f} mm")
