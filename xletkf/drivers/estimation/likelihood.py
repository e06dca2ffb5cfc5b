"""One statistical model of the errors, fitted to the innovations and the increments.

Under the gains that the filter used, these are linear in the sources of error (Belanger 1974), and
the passive members show what each source gives. So their power in each band of frequency and
scale is a sum of known terms with unknown weights, which Whittle's (1953) likelihood fits.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xletkf.drivers.estimation import constants

# The sizes of a noise over that of its probes, at which the likelihood is evaluated.
_SIZES = 2 ** np.arange(-4, 7, 0.5)
_UPDATES = 40


class Source(NamedTuple):
    """A random walk of one variable, with one length scale."""

    name: str
    length: float


class Powers(NamedTuple):
    """Mean squares, with a row for each band."""

    seen: np.ndarray
    controls: np.ndarray  # [row, control]
    sources: np.ndarray  # [row, source]
    freedom: np.ndarray  # each mean is a chi-square with this many degrees


def spectrum(increments: np.ndarray, smoothings: Sequence[np.ndarray], mix: np.ndarray) -> Powers:
    """The powers of one variable's increments, in octaves of frequency and in bands of scale.

    Args:
        increments: `[cycle, contrast, column]`, as from `Budget.contrasts`.
        smoothings: Matrices that keep ever larger scales.
        mix: `[probe, source]`, which averages the probes of each source.
    """
    from scipy.fft import dct

    controls = slice(1, increments.shape[1] - len(mix))
    size = np.sqrt(np.square(increments[:, controls]).mean(axis=(1, 2)))
    if not (used := size > 0).any():
        nothing = np.zeros((0, increments.shape[1]))
        return Powers(nothing[:, 0], nothing[:, controls], nothing[:, : len(mix)] @ mix, size[:0])
    waves = dct(increments[used] / size[used, None, None], axis=0, norm="ortho")
    edges = np.append(0, 2 ** np.arange((len(waves) - 1).bit_length()))
    flat, counts, rows = waves.reshape(-1, waves.shape[2]), np.diff(edges, append=len(waves)), []
    for band in [*smoothings, None]:
        smooth = 0 if band is None else waves.reshape(flat.shape) @ band
        flat, fine = smooth, flat - smooth
        power = np.square(fine).mean(axis=1).reshape(len(waves), -1)
        power = np.add.reduceat(power, edges, dtype=float)
        if (own := power[:, controls]).std(axis=1).min() <= 1e-9 * len(waves):
            continue
        # The controls are replicates, so their scatter gives the degrees of freedom.
        scatter = np.mean(counts * own.var(axis=1, ddof=1) / own.mean(axis=1) ** 2)
        freedom = counts * min(2 / scatter, waves.shape[2])
        # The slowest waves are joined, until they have enough.
        joined = min((freedom.cumsum() < constants.LEAST_FREEDOM).sum(), len(edges) - 1)
        starts = np.append(0, np.arange(joined + 1, len(edges)))
        rows.append(np.add.reduceat(np.column_stack([power, freedom]), starts))
    table = np.concatenate([np.zeros((0, increments.shape[1] + 1)), *rows])
    return Powers(table[:, 0], table[:, controls], table[:, controls.stop : -1] @ mix, table[:, -1])


@dataclass(frozen=True)
class NoiseModel:
    """What the fit found. Variances of sources are in units of their probes'.

    Attributes:
        errors: For each kind of observation, its error variance over the stated one.
        median: For each source, the posterior median of its variance, which may be zero
            (Johnstone and Silverman 2004). The filter uses it.
        expected: The variance that a source has if it exists, times the probability of that. The
            error bars use it.
        probability: For each variable, that it has noise.
    """

    errors: np.ndarray
    median: np.ndarray
    expected: np.ndarray
    probability: dict[str, float]


class Likelihood:
    """Its weights are a level for each spectrum, a scale for each kind, and then the sources.

    Args:
        spectra: One for each variable that is followed.
        innovations: `[cycle, kind, term]`: the count, and the sums of the weighted squares of the
            stated errors, the innovations, and each passive member's contrast.
        mix: As for `spectrum`.
        last: The previous fit, which weighs the cycles and starts the search.
    """

    def __init__(
        self, spectra: list[Powers], innovations: np.ndarray, mix: np.ndarray, last: NoiseModel
    ) -> None:
        levels, kinds, split = len(spectra), len(last.errors), innovations.shape[2] - len(mix)
        count, stated, seen = innovations[..., :3].transpose(2, 0, 1)
        terms = [
            stated,
            seen,
            innovations[..., 3:split].mean(axis=2),
            innovations[..., split:] @ mix,
        ]
        expected = last.errors * stated + terms[2] + terms[3] @ last.median
        weight = count / np.where(expected > 0, expected, 1)
        stated, seen, known, sources = (np.einsum("tk,tk...->k...", weight, each) for each in terms)

        self.plain = plain = levels + kinds
        unit, has = np.eye(plain), count.sum(axis=0) > 0
        parts = [
            (np.outer(each.controls.mean(axis=1), unit[n]), each.sources, each.seen, each.freedom)
            for n, each in enumerate(spectra)
        ]
        parts.append(
            ((stated[:, None] * unit[levels:])[has], sources[has], seen[has], count.sum(0)[has])
        )
        prior = np.ones(plain), np.full(plain, constants.PRIOR_COUNT)
        parts.append((unit, np.zeros((plain, mix.shape[1])), *prior))
        fixed, noise, self.seen, freedom = map(np.concatenate, zip(*parts, strict=True))
        self.terms, self.known = np.hstack([fixed, noise]), np.zeros(len(fixed))
        controls = np.concatenate([each.controls for each in spectra])
        self.known[len(controls) : -plain] = known[has]
        self.replicates = (controls.T - controls.mean(axis=1)) / controls.std(axis=1, ddof=1)
        self.start = np.concatenate([np.ones(levels), last.errors, np.maximum(last.median, 0.3)])
        # A source's term is itself the mean of few probes.
        shares = noise * last.median
        shares /= (self.known + fixed.sum(axis=1) + shares.sum(axis=1))[:, None]
        self.freedom = freedom / (1 + shares**2 @ mix.max(axis=0, initial=0))
        self.bands = len(controls)

    def blurred(self, roughness: float) -> Likelihood:
        """With fewer degrees of freedom in each band, for a `roughness` of its expected power."""
        blurred, freedom = copy.copy(self), self.freedom.copy()
        freedom[: self.bands] /= 1 + freedom[: self.bands] * roughness
        blurred.freedom = freedom
        return blurred

    def roughness(self) -> float:
        """Half the variance of a band's logarithm that no weights explain (Williams 1982).

        Real errors have rhythms that this model lacks, which are no evidence of a drift.
        """
        if not (bands := self.bands):
            return 0.0
        power = self.profile(np.ones(len(self.start), bool), 0 * self.seen[None])[1][0]
        ratio, freedom = (self.seen / power)[:bands], self.freedom[:bands]
        tried = np.geomspace(1 / constants.MOST_FREEDOM, 1, 13)
        deviance = (ratio - 1 - np.log(ratio + 1e-300)) * freedom / (1 + np.outer(tried, freedom))
        fits = deviance.mean(axis=1) <= 1
        return float(tried[np.argmax(fits) if fits.any() else -1])

    def profile(self, free: np.ndarray, added: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each of `added[hypothesis, row]`: the best free weights, powers, and log-likelihood.

        The multiplicative updates keep the weights positive (Fevotte et al. 2009).
        """
        terms, known = self.terms[:, free], self.known + added
        weights, weighed = np.tile(self.start[free], (len(added), 1)), terms * self.freedom[:, None]
        for _ in range(_UPDATES):
            inverse = 1 / (known + weights @ terms.T)
            weights *= (self.seen * inverse**2) @ weighed / (inverse @ weighed + 1e-300)
        power = known + weights @ terms.T
        return weights, power, -0.5 * (np.log(power) + self.seen / power) @ self.freedom

    def evidence(self, own: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The likelihood of no noise, and times the prior that of each `[source, size]` of `own`.

        The bands overlap, so it is tempered by the variance of its score among the controls
        (Varin et al. 2011). A size has a half-Cauchy prior (Gelman 2006).
        """
        added = (self.terms.T[own, None] * _SIZES[:, None] ** 2).reshape(-1, len(self.seen))
        _, power, logs = self.profile(free, np.vstack([0 * self.seen, added]))
        best = power[1 + logs[1:].argmax()]
        score = (np.sqrt(self.freedom) * (1 - power[0] / best))[: self.replicates.shape[1]]
        overlap = max((self.replicates @ score).var(ddof=1) / (score @ score + 1e-300), 1)
        likely, prior = np.exp((logs - logs.max()) / overlap), _SIZES / constants.TYPICAL_WALK
        prior = prior / (1 + prior**2)
        likely = np.maximum(likely, 1e-300)
        return likely[0], likely[1:].reshape(-1, len(_SIZES)) * prior / prior.sum() / own.sum()


def fit(
    likelihood: Likelihood,
    sources: Sequence[Source],
    odds: Mapping[str, float],
    state: Sequence[str],
    last: NoiseModel,
) -> NoiseModel:
    """Weigh each variable's noise against all that the state's, or a likely drift, could explain.

    `odds` are each variable's before the data. They are infinite if the user knows that it varies.
    """
    names, plain = np.array([each.name for each in sources]), np.ones(likelihood.plain, bool)
    probability, (median, expected) = dict(last.probability), np.zeros((2, len(sources)))
    rough = likelihood.blurred(likelihood.roughness())
    likelihood = likelihood.blurred(1 / constants.MOST_FREEDOM)
    noisy = [name for name in state if name in names]

    @functools.cache
    def weighed(name: str, drifts: frozenset[str]) -> tuple[float, np.ndarray]:
        """The Bayes factor against a variable's noise, and its sizes, beside these drifts."""
        free = np.isin(names, [*{*noisy, *drifts} - {name}])
        without, posterior = (likelihood if name in state else rough).evidence(
            np.append(~plain, names == name), np.append(plain, free)
        )
        return without / posterior.sum(), posterior / posterior.sum()

    for name in dict.fromkeys(each.name for each in sources):
        likely = frozenset(n for n, p in probability.items() if p > 0.5 and n not in [*state, name])
        (against, posterior), own = weighed(name, likely), names == name
        for other in noisy if name not in state else ():
            # A drift gains by as much as it makes the state's noise needless.
            alone, beside = (weighed(other, each)[0] for each in (likely, likely | {name}))
            against *= (odds[other] + alone) / (odds[other] + beside)
        probability[name] = p = float(1 / (1 + against / odds[name]))
        by_size, by_length = posterior.sum(axis=0), posterior.sum(axis=1)
        quantiles = [1 - 0.5 / max(p, 0.5), 0.5]
        sizes = np.exp(np.interp(quantiles, by_size.cumsum() - by_size / 2, np.log(_SIZES)))
        median[own], expected[own] = np.outer(sizes**2 * [p > 0.5, p], by_length)
    added = likelihood.terms[:, len(plain) :] @ median
    weights, power, _ = likelihood.profile(np.append(plain, names == ""), added[None])
    # A stated error stands unless the data speak against it (the garrote of Breiman 1995).
    kinds = slice(len(plain) - len(last.errors), len(plain))
    logs, shares = (
        np.log(weights[0, kinds]),
        likelihood.terms[:, kinds] * weights[0, kinds] / power.T,
    )
    scores = logs**2 * (likelihood.freedom @ shares**2) / 2
    kept = 1 - constants.STANDARD_ERRORS**2 / np.maximum(scores, constants.STANDARD_ERRORS**2)
    return NoiseModel(np.exp(logs * kept), median, expected, probability)
