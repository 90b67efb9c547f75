"""The monitoring result as the plain data of its JSON file."""

from jadjust.studies.monitoring.result import document

__all__ = ["document"]
