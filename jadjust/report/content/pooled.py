"""What is said of one study on several networks."""

from jadjust.errors import listing
from jadjust.report.catalog import Document
from jadjust.report.content import columns as c
from jadjust.report.content.parts import Conclusion, Form, Report, Table, cut
from jadjust.report.content.study import (
    SUCCESS,
    Contest,
    contests_of,
    failures,
    own_columns,
    planting_notes,
    winner,
)
from jadjust.report.wording import capitalized, count, percent, scenario

_MOST_SCENARIOS, _MOST_ROWS = 12, 60  # in a summary
_ERROR = c.estimate("relative RMSE", "relative_rmse", ".3f")


def report(document: Document, form: Form) -> Report:
    settings, networks = document["settings"], count(len(document["studies"]), "network")
    here, in_general = contests_of(document), contests_of(document, "between")
    columns = [
        c.text("estimator"),
        *c.or_else("-", SUCCESS, c.number("breakdown", "breakdown_rate", ".1f", "%"), _ERROR),
        *c.or_else("-", c.number("efficiency", "efficiency", ".3f"), *own_columns(settings)),
    ]
    shown, rest = cut(list(zip(here, in_general, strict=True)), _MOST_SCENARIOS, form)
    leading = []
    for number, (own, general) in enumerate(shown, 1):
        title = capitalized(scenario(own.rows[0], [], " sigma")) + f", mean of {networks}"
        remarks = _ranking(own, general, networks) + rest * (number == len(shown))
        leading.append(Table(title, own.rows, columns, heading=title, remarks=remarks))
    rows, more = cut(document["network_rows"], _MOST_ROWS, form)
    planted = c.text("scenario", lambda row: scenario(row, [], " sigma"))
    return Report(
        kind="Robustness study of several networks",
        scope=[
            f"Study of {networks}: {listing((one['network'] for one in document['studies']), 6)}.",
            f"{settings['trials']} trials each, seed {document['seed']}, {settings['noise']} "
            f"noise. ± spans the {percent(settings['confidence'])} Monte Carlo interval.",
        ],
        conclusions=[*_winners(here, in_general), failures(document["network_rows"])],
        notes=[
            *planting_notes(settings),
            "The relative RMSE is 1 for least squares without outliers.",
            "What is said of their kind takes these networks as a random sample of it.",
        ],
        leading=leading,
        tables=[Table("Each network", rows, [c.text("network"), planted, *columns], remarks=more)],
    )


def _winners(here: list[Contest], in_general: list[Contest]) -> list[Conclusion]:
    if len(here[0].rows) == 1:
        return []

    def spoiled(contests: list[Contest]) -> list[Contest]:
        return [one for one in contests if one.rows[0]["outliers"]] or contests

    topic = "Lowest error" + " with outliers" * bool(spoiled(here)[0].rows[0]["outliers"])
    return [
        winner(f"{topic}, on these networks", spoiled(here), "relative_rmse"),
        winner(f"{topic}, on networks of this kind", spoiled(in_general), "relative_rmse"),
    ]


def _ranking(here: Contest, in_general: Contest, networks: str) -> list[str]:
    if len(names := here.ranking("relative_rmse")[:2]) < 2:
        return []
    pair = here.pair(*names)
    wins, losses = pair["wins"], pair["losses"]
    wins, losses = (wins, losses) if pair["estimator"] == names[0] else (losses, wins)
    first, *level = in_general.leaders("relative_rmse")
    kind = f"cannot be told from {listing(level, 8)}" if level else "is the best"
    return [
        f"{first} clearly beats {names[1]} on {wins} of {networks}, and loses on {losses}.",
        f"On networks of this kind, it {kind}.",
    ]
