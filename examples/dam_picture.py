"""Draws the README's picture: the generated dam, with one distance 12 mm too long.

python examples/dam_picture.py docs/images/dam.png
"""

import sys
from dataclasses import replace

import jadjust as ja

path = sys.argv[1] if len(sys.argv) > 1 else "dam.png"
network = ja.read("example:dam")
row = [one.label for one in network.observations].index("distance from P4 to D5")
spoiled = network.observations[row]
network.observations[row] = replace(spoiled, value=spoiled.value + 0.012)

result = ja.adjust(network)
figure = ja.plot(result)
blunder = 1e3 * result.suspects[0].blunder
figure.suptitle(
    f"A generated dam: one distance is found to be {blunder:.0f} mm too long", x=0.008, ha="left"
)
figure.savefig(path, dpi=90)
print(f"wrote {path}")
