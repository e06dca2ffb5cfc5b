"""A folder from which a killed run goes on."""

from xletkf.io.checkpoints.store import Checkpoint, Memory, open_checkpoint

__all__ = ["Checkpoint", "Memory", "open_checkpoint"]
