"""The verdicts, on made-up archives in which the paper is right, and then wrong in one way."""

import json

import numpy as np
import pytest
import xarray as xr

import xletkf as xl
from xletkf.experiments.reproduction.claims import judge
from xletkf.experiments.reproduction.resampling import mean_errors, means, with_interval
from xletkf.experiments.reproduction.studies import studies
from xletkf.experiments.reproduction.verdicts import Check, Claim


def banded(r, first, worst=14):
    """Small errors, then a band that peaks at `worst`, and a baseline of 1."""
    in_band = (r >= first) & (r <= worst + 2)
    return xr.where(r == 20, 1.0, xr.where(in_band, 5 - abs(r - worst) / 4, 0.2))


def valley(r, setting, best=4):
    return (1 + setting) * (1 + abs(r - best)) / 10


AS_CLAIMED = {
    "figure2": lambda k: 1 + abs(k - 20) / 10,
    "figure3": lambda r, inflation: 1 + abs(r - 8) + 10 * abs(inflation - 1.1025),
    "figure4": lambda r: xr.where(r == 15, 6.0, 1.0),
    "figure5": lambda r, alpha: banded(r, 16 - 2 * alpha),
    "figure5_members": lambda r, alpha: banded(r, 99 + alpha),
    "figure5_wavenumber": lambda r, beta: banded(r, 12 + 0 * beta),
    "figure6": lambda r, count: 1 + abs(r - count / 4),
    "figure7": lambda r: 0.5 + abs(r - 2) * 0.7,
    "figure8": lambda r, c: valley(r, c),
    "figure9": lambda r, h: valley(r, h),
    "figure10": lambda r, sigma: valley(r, sigma),
    "cost": lambda r: 1.5 + 0 * r,
}


def made_up(**changes):
    archives = {}
    for name, error_of in (AS_CLAIMED | changes).items():
        grid = {key: list(values) for key, values in studies()[name].grid.items()}
        labels = xr.Dataset(coords=grid | {"realization": [0, 1], "site": range(40), "time": [75]})
        error = error_of(*(labels[key] for key in grid)) + 0 * labels.realization
        truth = 8 + 2 * np.sin(np.pi * labels.site / 20)
        archives[name] = labels.assign(
            state_rmse=error,
            forcing_rmse=error,
            time_to_divergence=xr.where(error > 3, 100 / error, np.inf),
            separate=error,
            simultaneous=xr.ones_like(error),
        ).assign_attrs(settings=json.dumps(vars(xl.experiments.spatial())))
    final = xr.where(archives["figure4"].parameter_radius == 20, 8, truth)
    archives["figure4"]["forcing_final"] = final.expand_dims(member=2, realization=[0, 1])
    return archives


def test_a_world_like_the_papers_reproduces_every_claim():
    claims = judge(made_up())
    assert [(claim.verdict, claim.confidence) for claim in claims] == [("reproduced", 1)] * 10


@pytest.mark.parametrize(
    ("number", "change", "passed"),
    [
        (1, {"figure2": lambda k: 1 + 1 / k}, [0, 1]),
        (1, {"figure2": lambda k: 10 / k}, [0, 0]),
        (2, {"figure3": lambda r, inflation: r * inflation}, [0, 0]),
        (3, {"figure4": lambda r: r / 20}, [1, 1, 0]),
        (4, {"figure5": lambda r, alpha: r * alpha / 10}, [0, 0, 0]),
        (4, {"figure5": lambda r, alpha: banded(r, 10 + alpha)}, [1, 1, 0]),
        (4, {"figure5": lambda r, alpha: banded(r, 16 - alpha, worst=18)}, [1, 0, 1]),
        (5, {"figure5_members": lambda r, alpha: banded(r, 12 + 0 * alpha)}, [0, 1]),
        (5, {"figure5_wavenumber": lambda r, beta: banded(r, 8, 14 + beta)}, [1, 0]),
        (6, {"figure6": lambda r, count: 1 + abs(r - 50 / count)}, [0, 0]),
        (7, {"figure7": lambda r: r}, [0, 1, 0]),
        (7, {"figure7": lambda r: 1 + abs(r - 2) / 20}, [1, 0, 1]),
        (8, {"figure8": lambda r, c: valley(r, c, best=1)}, [1, 0, 1, 1, 1, 1]),
        (8, {"figure9": lambda r, h: valley(r, 1 - h, best=6)}, [1, 1, 1, 0, 1, 0]),
        (9, {"figure10": lambda r, sigma: valley(r, sigma, best=8)}, [0, 0, 1]),
        (10, {"cost": lambda r: 1.1 + 0 * r}, [0, 0]),
    ],
)
def test_each_check_fails_where_its_part_is_false(number, change, passed):
    claim = judge(made_up(**change))[number - 1]
    assert [check.passed for check in claim.checks] == passed
    assert claim.verdict == ("partly reproduced" if any(passed) else "not reproduced")


def test_the_interval_of_a_mean_is_two_standard_errors():
    values = np.random.default_rng(0).normal(5, 2, 400)
    text = with_interval(means(xr.DataArray(values, dims="realization")), digits=6)
    mean, low, high = (float(word.strip("[,]")) for word in text.split())
    assert mean == pytest.approx(values.mean(), rel=1e-5)
    assert [mean - low, high - mean] == pytest.approx([1.96 * values.std() / 20] * 2, rel=0.1)


def test_a_blown_up_run_counts_at_the_ceiling():
    errors = xr.DataArray([1, np.inf, np.nan, 50], dims="realization")
    assert mean_errors(errors)[0] == 31 / 4


def test_confidence_is_the_share_of_resamples_with_the_same_verdict():
    holds = [[True, True, True, False, False], [False, False, True, True, False]]
    claim = Claim("", [Check("", xr.DataArray(each), "") for each in holds])
    assert (claim.verdict, claim.confidence) == ("partly reproduced", 0.5)


def test_the_full_size_is_the_papers():
    full = studies()
    assert {name for name, study in full.items() if study.realizations != 50} == {"figure7"}
    assert full["figure7"].realizations == 100
    assert full["figure5"].experiment == xl.experiments.spatial(cycles=1500, inflation=1.05**2)
