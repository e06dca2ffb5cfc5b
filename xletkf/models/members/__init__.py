"""Models that advance one member at a time, and what becomes of a member that fails."""

from xletkf.models.members.command import Command
from xletkf.models.members.per_member import PerMember

__all__ = ["Command", "PerMember"]
