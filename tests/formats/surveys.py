"""A generated survey, computed in plain NumPy, and its text in each field format."""

import math
from typing import NamedTuple

import numpy as np

GON = math.pi / 200
CONTROL = ("A", "B")


class Row(NamedTuple):
    station: str
    target: str
    direction: float
    zenith: float
    distance: float
    hi: float
    ht: float
    round: int

    @property
    def face(self):
        return 1 + (self.zenith > math.pi)


def survey(seed=0, rounds=2, noise=0.0, collimation=5e-5, index=-4e-5):
    """North, east and height of a ring of four stations and a detail point; and the sights."""
    random = np.random.default_rng(seed)
    corners = np.array([[0, 0], [0, 90], [80, 100], [90, -10], [40, 40]]) + random.uniform(
        -9, 9, (5, 2)
    )
    places = np.column_stack([corners + (1000, 2000), random.uniform(95, 105, 5)]).round(3)
    truth, rows = dict(zip(["A", "B", "C", "D", "P1"], places, strict=True)), []
    heights = dict(zip(truth, random.uniform(1.2, 1.8, 5).round(3).tolist(), strict=True))
    for k, station in enumerate("ABCD"):
        hi, zero = round(random.uniform(1.4, 1.7), 3), random.uniform(0, math.tau)
        targets = ["ABCD"[k - 1], "ABCD"[(k + 1) % 4], "P1"]
        for number in range(1, rounds + 1):
            for face, target in [(1, t) for t in targets] + [(-1, t) for t in reversed(targets)]:
                north, east, up = truth[target] - truth[station] + (0, 0, heights[target] - hi)
                errors = noise * random.normal(size=3) * (1e-5, 1e-5, 1e-3)
                zenith = math.atan2(math.hypot(north, east), up)
                direction = math.atan2(east, north) - zero + face * collimation / math.sin(zenith)
                direction = (direction + errors[0] + math.pi * (face < 0)) % math.tau
                zenith = (face * zenith + index + errors[1]) % math.tau
                distance = math.hypot(north, east, up) + errors[2]
                rows.append(
                    Row(station, target, direction, zenith, distance, hi, heights[target], number)
                )
    return truth, rows


def control_text(truth):
    rows = (f"{name},{','.join(map(str, truth[name]))},xyz" for name in CONTROL)
    return "\n".join(["id,x,y,z,fix", *rows, ""])


def dms(angle):
    seconds = round(math.degrees(angle) * 3600, 3)
    return f"{seconds // 3600:.0f}-{seconds // 60 % 60:02.0f}-{seconds % 60:06.3f}"


def word(head, data, width=8):
    """`head` has the index and the unit, as in "21.322"."""
    return f"{head}{'-' if str(data).startswith('-') else '+'}{str(data).lstrip('-'):0>{width}}"


def gsi_text(rows, width=8):
    blocks, station = [], None
    for row in rows:
        if row.station != station:
            station = row.station
            blocks.append([("410001", 21), ("42....", station), ("43....", round(1e3 * row.hi))])
        angles = [
            (head, round(a / GON * 1e5)) for head, a in (("21.322", row[2]), ("22.322", row[3]))
        ]
        lengths = [("31..08", round(1e5 * row.distance)), ("87..10", round(1e3 * row.ht))]
        blocks.append([("110001", row.target), *angles, *lengths])
    lines = (" ".join(word(*pair, width) for pair in block) for block in blocks)
    return "".join(f"{'*' * (width > 8)}{line} \n" for line in lines)


def sdr_text(rows, options="113111", circle=360, unit=1.0, widths=(16, 16)):
    def record(kind, names, numbers):
        cells = ("" if value is None else f"{value:.6f}" for value in numbers)
        return (
            kind
            + "".join(n.rjust(widths[0]) for n in names)
            + "".join(c.ljust(widths[1]) for c in cells)
        )

    version = "33" if widths[0] == 16 else "20"
    lines, station = [f"00NMSDR{version} V04-04.02     01-Jan-25 00:00 {options}"], None
    for row in rows:
        if row.station != station:
            station = row.station
            lines.append(record("02TP", [station], [None, None, None, row.hi / unit]))
        angles = [angle / math.tau * circle for angle in (row.zenith, row.direction)]
        lines.append(record("03NM", [], [row.ht / unit]))
        lines.append(record(f"09F{row.face}", row[:2], [row.distance / unit, *angles]))
    return "\n".join([*lines, ""])


def book_text(rows, header="Station,Target,Hz [gon],V [gon],SD,HI,HT", unit=1.0):
    lines = [
        f"{r.station},{r.target},{r.direction / GON:.6f},{r.zenith / GON:.6f},"
        + ",".join(f"{length / unit:.6f}" for length in r[4:7])
        for r in rows
    ]
    return "\n".join([header, *lines, ""])


def starnet_text(rows):
    lines, key = [".3D"], None
    for row in rows:
        if (row.station, row.round) != key:
            lines += ["DE"] * bool(key) + [f"DB {row.station}"]
            key = row.station, row.round
        values = f"{dms(row.direction)} {row.distance:.6f} {dms(row.zenith)}"
        lines.append(f"DM {row.target} {values} {row.hi}/{row.ht} 'a prism")
    return "\n".join([*lines, "DE", ""])


TEXTS = {"job.gsi": gsi_text, "job.sdr": sdr_text, "job.csv": book_text, "job.dat": starnet_text}


def level_text(*lines, closes=True):
    """Each line lists its points as (name, height). Every sight is 20 m long."""
    blocks = []
    for line in lines:
        blocks += [["410001+?......1"], [word("110001", line[0][0]), word("83..08", 0)]]
        for (back, low), (fore, high) in zip(line, line[1:], strict=False):
            for name, index, height in ((back, "331.08", low), (fore, "332.08", high)):
                reading = round(1e5 * ((low + high) / 2 + 1.5 - height))
                blocks.append([word("110001", name), word("32...8", 2000000), word(index, reading)])
            running = word("83..08", round(1e5 * (high - line[0][1])))
            blocks += [[word("110001", fore), word("574..8", 4000000), running]] * closes
    return "".join(" ".join(block) + "\n" for block in blocks)
