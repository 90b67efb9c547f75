"""The parts of a report, as plain text. Only `terminal` and `page` decide how they look."""

from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from typing import Literal, NamedTuple, TypeVar

from jadjust.report.catalog import Document, topic_of
from jadjust.report.content.columns import Column

Item = TypeVar("Item")
Tone = Literal["good", "warn", "bad", "plain"]
# What a report is for: a terminal, a terminal with `--full`, or a page.
Form = Literal["summary", "full", "page"]


class Conclusion(NamedTuple):
    """One answer of the verdict.

    A page shows `topic` and `answer` above `detail` and `more`. A terminal prints `lead` in their
    place, which by default is "Topic: answer. ", and gives each of `more` a line of its own.
    """

    topic: str
    answer: str
    detail: str
    tone: Tone = "plain"
    lead: str | None = None
    more: Sequence[str] = ()


class Table(NamedTuple):
    """A list of records. A column without entries is dropped, and so is a table without rows.

    Attributes:
        note: How to read it, for a page.
        heading: What a terminal prints above it, if not the title.
        remarks: Lines that follow it.
        sentence: If given, a terminal prints this for each record, in place of the columns.
        marked: Whether a page shows a record in red.
        urgent: What ranks the records that a page keeps, if they are too many.
    """

    title: str
    records: Iterable[Document]
    columns: Sequence[Column]
    note: str = ""
    heading: str = ""
    remarks: Sequence[str] = ()
    sentence: Callable[[Document], str] | None = None
    marked: Callable[[Document], bool] = lambda _: False
    urgent: Callable[[Document], float] | None = None


class Report(NamedTuple):
    """All that is said of one result.

    Attributes:
        description: The user's own.
        scope: Lines that say what was run, in place of a description.
        alarm: Lines that must be read before all else.
        leading: The tables that belong to the verdict. On a page, the others follow the plots.
        warnings: Only a page lists these, since a command has printed them to stderr.
    """

    kind: str
    conclusions: Sequence[Conclusion]
    source: str | None = None
    description: str = ""
    scope: Sequence[str] = ()
    alarm: Sequence[str] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    leading: Sequence[Table] = ()
    tables: Sequence[Table] = ()


def report_of(document: Document, form: Form) -> Report:
    return import_module(f"jadjust.report.content.{topic_of(document)}").report(document, form)


def cut(items: Sequence[Item], most: int, form: Form) -> tuple[Sequence[Item], list[str]]:
    """The items to show, which in a summary are the first `most`, and a remark on the rest."""
    if form != "summary" or len(items) <= most:
        return items, []
    return items[:most], [f"... and {len(items) - most:,} more; --full shows all."]
