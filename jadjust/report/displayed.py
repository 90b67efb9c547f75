"""How a result shows itself in a terminal and in a notebook. Importing this is light."""

from jadjust.report.catalog import Document, document_of, missing


class Displayed:
    """The base of the results that have a report, which is made from their `to_dict()`."""

    def to_dict(self) -> Document:
        """What the command writes with `--json`."""
        raise NotImplementedError

    def _lazy_dict(self) -> Document:
        """The same for a terminal. A result may leave its long lists unmade until they are read."""
        return self.to_dict()

    def __str__(self) -> str:
        from jadjust.report.terminal import summary

        return summary(self).rstrip()

    def _repr_html_(self) -> str | None:
        """None makes the notebook show the plain `repr`."""
        if missing("jinja2", "matplotlib"):
            return None
        from jadjust.report.page import fragment

        return fragment(document_of(self))
