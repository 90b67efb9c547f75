"""The summary of a design, which is now that of any result."""

from jadjust.report.terminal import summary

__all__ = ["summary"]
