"""The paper's four twin experiments. Each is a set of frozen settings with a `run` method."""

from xletkf.experiments.paper import drifting, repeat, spatial, stochastic, two_scale
from xletkf.experiments.twin import Experiment, Setup

__all__ = [
    "Experiment",
    "Setup",
    "drifting",
    "repeat",
    "spatial",
    "stochastic",
    "two_scale",
]
