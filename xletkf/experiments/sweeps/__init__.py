"""Many runs over a grid of settings, as one lazy Dataset."""

from xletkf.experiments.sweeps.sweeping import sweep

__all__ = ["sweep"]
