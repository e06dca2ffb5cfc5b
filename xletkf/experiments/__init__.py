"""The paper's four twin experiments. Each is a set of frozen settings with a `run` method."""

from xletkf.experiments.paper import BY_NAME, drifting, repeat, spatial, stochastic, two_scale
from xletkf.experiments.twin import Experiment, Setup

__all__ = [
    "BY_NAME",
    "Experiment",
    "Setup",
    "drifting",
    "repeat",
    "spatial",
    "stochastic",
    "two_scale",
]
