"""Start coordinates from the observations alone, on the host. See docs/start-coordinates.md.

Each part imports only from those listed before it.

- `observed/`: the observations as ties between numbered points, and the heights that they give.
- `fitting/`: misclosures of ties, least squares on them, and the search from random starts.
- `geometry/`: where the ties put one new point, in the plane or in space.
- `figures/`: whole figures, grown point by point and joined to each other.
- `solver`: `start_coordinates`, which lets all these take turns.
- `approximation`: start values for every slot of a network's table.
"""

from jadjust.network.starts.solver import start_coordinates

__all__ = ["start_coordinates"]
