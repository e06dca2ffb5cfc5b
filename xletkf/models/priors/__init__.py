"""First ensembles for a parameter or a state."""

from xletkf.models.priors.draws import independent_ensemble, smooth_ensemble, uniform_ensemble

__all__ = ["independent_ensemble", "smooth_ensemble", "uniform_ensemble"]
