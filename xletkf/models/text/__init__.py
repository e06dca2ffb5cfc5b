"""Programs that read and write text."""

from xletkf.models.text.command import TextCommand

__all__ = ["TextCommand"]
