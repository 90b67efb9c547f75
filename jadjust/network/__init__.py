"""Survey networks: points, observations, datum and start coordinates."""
