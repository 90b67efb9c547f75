"""A dam whose names would be markup, formulas or mathematics if anything took them for that."""

from dataclasses import replace

from jadjust.network.generate import dam_network

NAMES = {
    "P1": "<script>f()</script>",
    "P2": "\"'><img src=x onerror=f()>",
    "P3": "{{ 7*7 }} &amp;",
    "P4": "=SUM(A1:A9)",
    "P5": "@cmd",
    "D1": "_hidden",
    "D2": "+1-2",
    "D3": "Žluťoučký kůň",
    "D4": r"$\frac{a$ 5%",
    "D5": "Пункт-7 </td>",
    "D6": "$x^2$",
    "D7": "007",
}


def hostile_dam(seed=0, moved=None, blunder=0.0):
    """The blunder is in the distance from P4 to D5."""
    network = dam_network(seed, moved)
    network.points = {NAMES[n]: replace(p, id=NAMES[n]) for n, p in network.points.items()}
    network.observations = [
        replace(
            one,
            points=tuple(NAMES[name] for name in one.points),
            value=one.value + blunder * ((one.kind, one.points) == ("distance", ("P4", "D5"))),
        )
        for one in network.observations
    ]
    network.description = "</title></style><script>f()</script>"
    return network
