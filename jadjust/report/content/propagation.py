"""What is said of a Monte Carlo propagation."""

import math
from collections.abc import Iterator

from jadjust.errors import listing
from jadjust.report.catalog import Document
from jadjust.report.content import columns as c
from jadjust.report.content.columns import Column
from jadjust.report.content.parts import Conclusion, Form, Report, Table
from jadjust.report.wording import capitalized, count, percent

_DIGITS = 3  # of the half-width of an interval; all figures of a quantity have its decimals
_MOST_DECIMALS = 12  # beyond them, figures are written with an exponent
_FIGURES = ("estimate", "sigma", "low", "high", "low_error", "high_error")


def report(document: Document, form: Form) -> Report:
    """The user chose the components, so every form lists all."""
    estimator = document["estimator"].partition(":")[0]
    scope = (
        f"Monte Carlo propagation: {count(document['trials'], 'trial')}, estimator {estimator}, "
        f"seed {document['seed']}."
    )
    return Report(
        kind="Monte Carlo propagation",
        source=document["source"],
        scope=[scope],
        alarm=[f"WARNING: {capitalized(alarm)}." for alarm in document["alarms"]],
        conclusions=[_verdict(document)],
        notes=document["notes"],
        leading=[_intervals(document)],
    )


def _verdict(document: Document) -> Conclusion:
    topic, verdict = "Linear and Monte Carlo intervals", document["verdict"]
    limit = f"{document['tolerance']:g} linear sigmas"
    if verdict == "agree":
        return Conclusion(topic, "They agree", f"Their ends are within {limit}.", "good")
    names = listing(row["quantity"] for row in document["rows"] if row["verdict"] == verdict)
    if verdict == "differ":
        detail = f"For {names}, the linear ends are not right to {limit}; use those of the trials."
        return Conclusion(topic, "They differ", detail, "bad")
    lost = document["failures"] or document["not_finite"]
    remedy = "the lost trials may lie anywhere" if lost else "draw more, or widen the tolerance"
    detail = f"The ends of {names} may or may not be within {limit}; {remedy}."
    return Conclusion(topic, "These trials cannot decide", detail, "warn")


def _intervals(document: Document) -> Table:
    def figure(key: str) -> Column:
        if key.endswith("_error"):
            return c.number(key.replace("_", " "), key, ".2g")
        return Column(key, lambda line: c.figure(line.get(key), line["digits"]))

    return Table(
        f"Coverage intervals of {percent(document['probability'])}",
        [line for row in document["rows"] for line in _lines(row)],
        [c.text("quantity"), c.text("method"), *map(figure, _FIGURES), c.text("verdict")],
        remarks=["The errors are the Monte Carlo standard errors of the two ends."],
    )


def _lines(row: Document) -> Iterator[Document]:
    figures = {
        "linear": [row["value"], row["linear_sigma"], *row["linear_interval"]],
        "symmetric": [row["mean"], row["sigma"], *row["interval"], *row["interval_error"]],
        "shortest": [None, None, *row["shortest"], *row["shortest_error"]],
    }
    for method, numbers in figures.items():
        yield dict(zip(_FIGURES, numbers, strict=False)) | {
            "quantity": row["quantity"],
            "method": method,
            "digits": _digits(row),
            "verdict": row["verdict"] if method == "linear" else None,
        }


def _digits(row: Document) -> str:
    low, high = row["interval"]
    if not high > low:
        return ".10g"
    decimals = max(_DIGITS - 1 - math.floor(math.log10((high - low) / 2)), 0)
    return f".{decimals}f" if decimals <= _MOST_DECIMALS else ".6g"
