"""How a result shows itself in a terminal and in a notebook."""

from importlib import import_module

_TEXTS = {
    "Adjustment": "text",
    "Study": "study_text",
    "Monitoring": "epochs_text",
    "Design": "design_text",
    "Comparison": "compare_text",
}


class Displayed:
    """The base of the results that have a report."""

    def __str__(self) -> str:
        name = _TEXTS[type(self).__name__]
        shown = self.to_dict() if name in ("study_text", "design_text") else self  # type: ignore[attr-defined]
        return import_module(f"jadjust.report.{name}").summary(shown).rstrip()

    def _repr_html_(self) -> str | None:
        from jadjust.report.views import notebook

        return notebook(self)
