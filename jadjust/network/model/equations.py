"""The observation equations: each gives one predicted value from the parameters it touches.

`turn` is the sign of `Frame.turn`, and `rise` the target height minus the instrument height.
Each also takes NumPy arrays, with the parameters on the first axis, and then compiles nothing.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.engine.jaxtools.elementary import arctan2
from jadjust.engine.padded.repertoire import Repertoire
from jadjust.frame import EARTH_RADIUS


def _sqrt(x: Array) -> Array:
    return np.sqrt(x) if isinstance(x, np.ndarray) else jnp.sqrt(x)


def _arctan2(y: Array, x: Array) -> Array:
    return np.arctan2(y, x) if isinstance(x, np.ndarray) else arctan2(y, x)


def direction(p: Array, turn: Array) -> Array:
    xa, ya, xb, yb, orientation = p
    return turn * _arctan2(yb - ya, xb - xa) - orientation


def azimuth(p: Array, turn: Array, x_azimuth: Array) -> Array:
    xa, ya, xb, yb = p
    return turn * _arctan2(yb - ya, xb - xa) + x_azimuth


def angle(p: Array, turn: Array) -> Array:
    x, y, x_back, y_back, x_fore, y_fore = p
    ax, ay, bx, by = x_back - x, y_back - y, x_fore - x, y_fore - y
    return turn * _arctan2(ax * by - ay * bx, ax * bx + ay * by)


def distance(p: Array) -> Array:
    xa, ya, xb, yb = p
    return _sqrt((xb - xa) ** 2 + (yb - ya) ** 2)


def slope_distance(p: Array, rise: Array) -> Array:
    xa, ya, za, xb, yb, zb = p
    return _sqrt((xb - xa) ** 2 + (yb - ya) ** 2 + (zb - za + rise) ** 2)


def zenith_angle(p: Array, rise: Array, face: Array) -> Array:
    """`face` is 1, or -1 for a second-face reading, which is the full circle less the angle."""
    xa, ya, za, xb, yb, zb = p
    level = _sqrt((xb - xa) ** 2 + (yb - ya) ** 2)
    return (1 - face) * math.pi + face * _arctan2(level, zb - za + rise)


def height_difference(p: Array, rise: Array) -> Array:
    za, zb = p
    return zb - za + rise


def plane_difference(p: Array, along_x: Array) -> Array:
    xa, ya, xb, yb = p
    return along_x * (xb - xa) + (1 - along_x) * (yb - ya)


def space_difference(p: Array, along_x: Array, along_y: Array, rise: Array) -> Array:
    xa, ya, za, xb, yb, zb = p
    return along_x * (xb - xa) + along_y * (yb - ya) + (1 - along_x - along_y) * (zb - za + rise)


def plane_coordinate(p: Array, along_x: Array) -> Array:
    x, y = p
    return along_x * x + (1 - along_x) * y


def height(p: Array) -> Array:
    return p[0]


def space_coordinate(p: Array, along_x: Array, along_y: Array) -> Array:
    x, y, z = p
    return along_x * x + along_y * y + (1 - along_x - along_y) * z


def corrected_distance(p: Array) -> Array:
    scale, offset = p[4:]
    return (1 + scale) * distance(p[:4]) + offset


def corrected_slope_distance(p: Array, rise: Array) -> Array:
    scale, offset = p[6:]
    return (1 + scale) * slope_distance(p[:6], rise) + offset


def refracted_zenith_angle(p: Array, rise: Array, face: Array) -> Array:
    xa, ya, _, xb, yb, _, coefficient = p
    level = _sqrt((xb - xa) ** 2 + (yb - ya) ** 2)
    return zenith_angle(p[:6], rise, face) - face * coefficient * level / (2 * EARTH_RADIUS)


def _tilted(p: Array, rise: Array, tilt: Array) -> tuple[Array, Array, Array]:
    """A sight in the frame of an instrument whose vertical axis leans towards +x and +y."""
    xa, ya, za, xb, yb, zb = p
    dx, dy, dz = xb - xa, yb - ya, zb - za + rise
    return dx - tilt[0] * dz, dy - tilt[1] * dz, dz + tilt[0] * dx + tilt[1] * dy


def tilted_direction(p: Array, rise: Array, turn: Array) -> Array:
    dx, dy, _ = _tilted(p[:6], rise, p[7:])
    return turn * _arctan2(dy, dx) - p[6]


def tilted_zenith_angle(p: Array, rise: Array, face: Array) -> Array:
    dx, dy, dz = _tilted(p[:6], rise, p[7:])
    level = _sqrt(dx**2 + dy**2)
    return (1 - face) * math.pi + face * (_arctan2(level, dz) - p[6] * level / (2 * EARTH_RADIUS))


DIRECTIONS = (direction, tilted_direction)

# Networks that use only these share their compiled programs. Each has the length of its `p`.
REPERTOIRE = Repertoire(
    "flat",
    {
        direction: 5,
        azimuth: 4,
        angle: 6,
        distance: 4,
        slope_distance: 6,
        zenith_angle: 6,
        height_difference: 2,
        plane_difference: 4,
        space_difference: 6,
        plane_coordinate: 2,
        height: 1,
        space_coordinate: 3,
        corrected_distance: 6,
        corrected_slope_distance: 8,
        refracted_zenith_angle: 7,
    },
)
