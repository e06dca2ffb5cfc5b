"""A folder from which a killed run goes on."""

from xletkf.io.checkpoints.store import Checkpoint, Memory, digest_of, notes_of, open_checkpoint

__all__ = ["Checkpoint", "Memory", "digest_of", "notes_of", "open_checkpoint"]
