"""An external model's restart files: read as one ensemble, and written back as updated copies."""

from xletkf.io.restarts.background import Background, open_background, open_states
from xletkf.io.restarts.members import open_member, open_model_file
from xletkf.io.restarts.naming import files_of, labels_of, matching, output_paths, protect_inputs
from xletkf.io.restarts.writing import copy_member, replacing_members, update_copies

__all__ = [
    "Background",
    "copy_member",
    "files_of",
    "labels_of",
    "matching",
    "open_background",
    "open_member",
    "open_model_file",
    "open_states",
    "output_paths",
    "protect_inputs",
    "replacing_members",
    "update_copies",
]
