"""The statistical choices of `estimate`. The manual shows the effect of varying each."""

# The share of the members that are passive. The others form the gain.
PASSIVE_SHARE = 0.3
# Before any data, the odds that a parameter varies, and that the state has noise. A false drift
# forgets the record, whereas false noise only weighs it less well.
ODDS_OF_DRIFT, ODDS_OF_NOISE = 0.1, 1.0
# The prior median of a noise: over the record it walks by this many first spreads.
TYPICAL_WALK = 1.0
# The stated errors, and the passive members' own level, count as this many measurements.
PRIOR_COUNT = 2.0
# What lies within this many standard errors is put down to chance.
STANDARD_ERRORS = 2.0
# The share of the cycles so far that a fit leaves out, since a wrong first guess is no noise.
FORGOTTEN = 0.25
# The settings are reviewed when the record has grown by this share, or by this share of the whole.
REVIEW_GROWTH, REVIEW_SHARE = 0.25, 0.04
# The radius is chosen again when the record has grown by this share.
RADIUS_GROWTH = 0.5
# The degrees of freedom of a band of the spectrum. Few probes cannot tell what to expect of less
# than the first, and no model of errors is as exact as more than the second would ask.
LEAST_FREEDOM, MOST_FREEDOM = 3.0, 100.0
# The radius over the best for one analysis, which overlooks what the later ones gain from it.
WIDENING = 1.5
# The `std` of the state's `AdaptiveInflation`, for the errors of a model that is not linear.
ADAPTATION = 0.04
# The share of the ensemble's directions that new noise is kept out of.
PROTECTED_SHARE = 0.5
# A parameter's noise stops at this many first spreads, as where nothing is observed.
CEILING = 2.0
# A passive member starts again from an ordinary one if it misses by as much as the observations
# vary, and by this many standard errors besides.
LOST = 5.0
# How many columns of a variable are followed, and at how many of them the radii are tried.
SAMPLED, TRIED = 128, 32
