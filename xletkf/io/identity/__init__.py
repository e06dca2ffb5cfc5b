"""What a function or an object is made of, told in the same way by every process.

Stores and checkpoints compare this to know whether their results are still those of the code and
the data at hand.
"""

from xletkf.io.identity.frozen import note_compiled
from xletkf.io.identity.survey import Part, Path, Survey, fingerprint

__all__ = ["Part", "Path", "Survey", "fingerprint", "note_compiled"]
