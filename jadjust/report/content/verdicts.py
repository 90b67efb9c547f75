"""What is said of a monitored network's verdict, its limits and its accelerating points.

A result of a release without verdicts has none of these keys, and gets none of these parts.
"""

from collections import defaultdict

from jadjust.errors import listing
from jadjust.report.catalog import Document
from jadjust.report.content import columns as c
from jadjust.report.content.columns import Column
from jadjust.report.content.parts import Conclusion, Form, Table, Tone, cut
from jadjust.report.wording import MM, capitalized, count, percent

_MOST_REASONS, _MOST_GAUGES = 12, 40  # in a summary
_LEVELS: dict[str, tuple[str, Tone]] = {
    "alarm": ("Alarm", "bad"),
    "warning": ("Warning", "warn"),
    "not-judged": ("Not judged", "warn"),
    "within": ("Within limits", "good"),
}


def banner(document: Document) -> list[str]:
    """What must be read before all else."""
    lines = []
    if alarms := [one["id"] for one in document.get("gauges", ()) if one["level"] == "alarm"]:
        lines.append(f"ALARM at {listing(alarms, 10)}.")
    if speeding := document.get("accelerating"):
        lines.append(f"ACCELERATING: {listing(speeding, 10)}.")
    judged = (one["verdict"] in ("stable", "moved") for one in document.get("verdicts", ()))
    if len(document["epochs"]) > 1 and document.get("not_judged") and not any(judged):
        reason = document["epochs"][-1]["reason"] or document["not_judged"][-1]["reason"]
        lines.append(f"NO VERDICT on any point: {reason}.")
    return lines


def conclusions(document: Document) -> list[Conclusion]:
    if "verdict" not in document:
        return []
    found = [_verdict(document)]
    if causes := document["causes"]:
        now = any(one["in_last_epoch"] for one in causes)
        epochs = count(max(one["epochs"] for one in causes), "epoch")
        detail = (
            f"A change of {' and '.join(one['text'] for one in causes)} shifts points in {epochs}, "
            f"{'among them' if now else 'but not in'} the last. Estimate it with --corrections."
        )
        answer = capitalized(" and ".join(one["name"] for one in causes))
        found.append(Conclusion("Likely cause", answer, detail, "warn"))
    if level := document["limit_level"]:
        names = defaultdict(list)
        for one in document["gauges"]:
            names[one["level"]].append(one["id"])
        parts = [
            f"{text}: {listing(names[key], 8)}."
            for key, (text, _) in _LEVELS.items()
            if names[key] and key != "within"
        ]
        detail = " ".join([*parts, f"Within their limits: {len(names['within']):,}."])
        found.append(Conclusion("Limits", _LEVELS[level][0], detail, _LEVELS[level][1], "Limits. "))
    return found


def _verdict(document: Document) -> Conclusion:
    verdicts = [one["verdict"] for one in document["verdicts"]]
    stable, moved, open_ = map(verdicts.count, ("stable", "moved", "not-judged"))
    detail = (
        f"As of {document['epochs'][-1]['name']}: {stable:,} stable, {moved:,} moved, "
        f"{open_:,} not judged."
    )
    if document["verdict"] == "stable":
        sizes = {one["id"]: one["detectable"] for one in document["verdicts"] if one["detectable"]}
        watched = [p["id"] for p in document["points"] if p["id"] in sizes and not p["reference"]]
        size = max(map(sizes.__getitem__, watched or sizes), default=0) / MM
        which = "point" + " but the reference points" * (0 < len(watched) < len(sizes))
        found = (
            [f"A displacement of {size:.1f}\xa0mm would have shown at any {which}."]
            if sizes
            else []
        )
        return Conclusion("Verdict", "Stable", detail, "good", "Verdict: STABLE. ", found)
    if document["verdict"] == "not-judged":
        return Conclusion("Verdict", "Not judged", detail, "warn", "Verdict: NOT JUDGED. ")
    if (document["moved_p_value"] or 0) < document["alpha"]:
        return Conclusion("Verdict", "Moved", detail, "bad", "Verdict: MOVED. ")
    chance = [
        "Among so many points, this much may be chance; see whether the next epoch repeats it."
    ]
    return Conclusion("Verdict", "Moved", detail, "warn", "Verdict: MOVED. ", chance)


def not_judged(document: Document, form: Form) -> Table:
    names = defaultdict(list)
    for one in document.get("not_judged", ()):
        names[one["reason"]].append(one["id"])
    rows = [
        {"points": listing(own, 10 if form == "summary" else len(own)), "reason": reason}
        for reason, own in names.items()
    ]
    shown, rest = cut(rows, _MOST_REASONS, form)
    table = Table(
        "Why points are not judged",
        shown,
        [c.text("points"), c.text("reason")],
        heading="NOT JUDGED",
    )
    return table._replace(remarks=rest, sentence="{points}: {reason}".format_map)


def accelerations(document: Document) -> Table:
    columns = [
        c.text("point", "id"),
        c.number("speed", lambda one: (one["speeds"] or [None])[-1], ".1f", "mm/day"),
        c.number("acceleration", "acceleration", ".3g", "mm/day²"),
        c.number("sigma", "sigma", ".2g", "mm/day²"),
        c.text("1/v reaches 0 at", "forecast"),
    ]
    remark = (
        "That time is an extrapolation of the last inverse velocities; failure may come sooner."
    )
    rows = document.get("accelerations", [])
    forecasts = any(one["forecast"] for one in rows)
    return Table("Accelerating", rows, columns, remarks=[remark] * forecasts, marked=lambda _: True)


def _both(heading: str, keys: tuple[str, str], unit: str) -> Column:
    def cell(one: Document) -> str:
        sizes = [c.figure(one[key], "g", MM) or "-" for key in keys]
        return " / ".join(sizes) if sizes != ["-", "-"] else ""

    return Column(heading, cell, unit, hint="warning / alarm")


def gauges(document: Document, form: Form) -> tuple[Table, Table]:
    """Those that are not within their limits, and all. A summary has only what was asked for."""
    verdicts = {one["id"]: one for one in document.get("verdicts", ())}
    order = [*_LEVELS, None]
    rows = [
        one | {k: verdicts.get(one["id"], {}).get(k) for k in ("verdict", "detectable")}
        for one in document.get("gauges", ())
    ]
    rows = [one for one in rows if one["level"] or one["verdict"] or one["kind"] != "point"]
    rows.sort(key=lambda one: (order.index(one["level"]), one["verdict"] != "moved"))
    columns = [
        c.text("name", "id"),
        c.text("verdict", lambda one: (one["verdict"] or "").replace("-", " ")),
        c.text("level", lambda one: (one["level"] or "").replace("-", " ")),
        c.number("change", "value", ".1f", "mm", "since the baseline; of a point, its length"),
        c.number("sigma", "sigma", ".1f", "mm"),
        _both("limits", ("warning", "alarm"), "mm"),
        c.number("rate", "rate", ".2f", "mm/day"),
        c.number("sigma", "rate_sigma", ".2f", "mm/day"),
        _both("limits", ("warning_rate", "alarm_rate"), "mm/day"),
        *c.page_only(c.number("over", "rate_days", ".3g", "days", "the span of the rate")),
        *c.page_only(c.number("detectable", "detectable", ".1f", "mm")),
    ]
    exceeded = [one for one in rows if one["level"] in ("alarm", "warning")]
    unclear = [
        one for one in rows if one["level"] == "not-judged" and one["verdict"] != "not-judged"
    ]
    shown, rest = cut(exceeded + unclear, _MOST_REASONS, form)
    short = [columns[0], columns[2], c.text("reason")]
    leading = Table("Limits", shown, short, remarks=rest, sentence="{id}: {reason}".format_map)
    if form == "summary":
        rows = [
            one
            for one in rows
            if one["kind"] != "point" or one["verdict"] == "moved" or one in exceeded
        ]
    shown, rest = cut(rows, _MOST_GAUGES, form)
    power = percent(document.get("power", 0))
    note = (
        "Limits are warning / alarm. A displacement of the detectable size, in any direction, is "
        f"found with a chance of {power}."
    )

    def urgent(one: Document) -> bool:
        return one["level"] == "alarm" or one["verdict"] == "moved"

    heading = "In the last epoch, with the recent rate:"
    return leading._replace(marked=lambda one: one["level"] == "alarm"), Table(
        "Last epoch", shown, columns, note, heading, rest, marked=urgent
    )


def notes(document: Document) -> list[str]:
    """What the figures rest on."""
    found, baseline = [], document.get("baseline", [])
    if len(baseline) > 1:
        found.append(
            f"The baseline is the mean of {len(baseline)} epochs, {baseline[0]} to {baseline[-1]}."
        )
    elif baseline and baseline[0] != document["epochs"][0]["name"]:
        found.append(f"The baseline is the epoch {baseline[0]}.")
    if corrections := document.get("corrections"):
        found.append(f"Estimated for each station and epoch: {', '.join(corrections)}.")
    if resets := [f"{one['id']} from {one['epoch']}" for one in document.get("resets", ())]:
        found.append(
            f"New prisms, whose series go on from their last values: {listing(resets, 10)}."
        )
    if retired := [one["id"] for one in document.get("verdicts", ()) if one["retired"]]:
        found.append(f"Retired, and so without a verdict: {listing(retired, 10)}.")
    return found
