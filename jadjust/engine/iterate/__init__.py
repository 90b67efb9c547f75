"""The one Gauss-Newton loop, and the safeguards that keep it from going astray."""
