"""An external model's restart files: read as one ensemble, and written back as updated copies."""

from xletkf.io.restarts.background import Background, open_background, open_model_file
from xletkf.io.restarts.naming import output_paths, protect_inputs
from xletkf.io.restarts.writing import write_analysis

__all__ = [
    "Background",
    "open_background",
    "open_model_file",
    "output_paths",
    "protect_inputs",
    "write_analysis",
]
