"""Many runs over a grid of settings, as one lazy Dataset."""

from xletkf.sweeps.sweeping import sweep

__all__ = ["sweep"]
