"""Plan the survey of a generated dam: where to build two pillars, and what to measure how often."""

import jadjust as ja
from jadjust.network.generate import DAM_TARGETS, dam_network

result = ja.design(
    dam_network(),
    budget=220,  # sightings: as many as four rounds take
    move={"P4": 40.0, "P5": (880, 930, 2120, 2180)},
    criterion="worst",
    targets=DAM_TARGETS,
    min_redundancy=0.25,
)
assert result.after is not None and result.rounds is not None

print(f"worst target, each observation once: {1e3 * result.before.figures.worst:.2f} mm")
print(f"with equal rounds within the budget: {1e3 * result.rounds.criterion:.2f} mm")
print(f"with the plan:                       {1e3 * result.after.figures.worst:.2f} mm")
print(f"least redundancy:                    {result.after.figures.min_redundancy:.2f}")
for name in ("P4", "P5"):
    pillar = result.plan.points[name]
    print(f"build {name} at x = {pillar.x:.1f}, y = {pillar.y:.1f}")
