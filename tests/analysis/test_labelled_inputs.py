"""Predictions, covariances and footprints whose labels are in another order, or are others."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl

RANDOM = np.random.default_rng(1)
WELLS, MIXED = np.array(list("pqrstu")), np.array([4, 0, 5, 2, 1, 3])
DATES = pd.date_range("2020-01-01", periods=6, freq="h")
H, ROOT = RANDOM.normal(size=(4, 6)), RANDOM.normal(size=(6, 6))
R = ROOT @ ROOT.T + np.eye(6)
PRIOR = xr.DataArray(
    RANDOM.normal(size=(9, 4)), {"member": np.arange(9) + 11}, ("member", "zone"), name="k"
)
OBS = xr.Dataset(
    {"value": ("obs", RANDOM.normal(size=6)), "error_variance": ("obs", np.diag(R))},
    {"well": ("obs", WELLS), "taken": ("obs", DATES), "depth": ("obs", np.arange(6) / 7)},
)


def kalman_mean(covariance):
    p, mean = np.cov(PRIOR.values.T), PRIOR.values.mean(axis=0)
    return mean + p @ H @ np.linalg.solve(H.T @ p @ H + covariance, OBS.value.values - mean @ H)


def analysed(label, obs=OBS, **settings):
    found = xl.analyze(
        PRIOR, obs, xl.LETKF(), operator=lambda e, _: label(e.values @ H), **settings
    )
    return found.mean("member")


def array(**labels):
    coords = {name: ("obs", each) for name, each in labels.items()}
    return lambda values: xr.DataArray(values, coords, ("member", "obs"))


@pytest.mark.parametrize(
    "label",
    [
        pd.DataFrame,
        lambda v: pd.DataFrame(v, columns=list("abcdef")),
        lambda v: pd.DataFrame(v, columns=WELLS).iloc[:, MIXED],
        lambda v: pd.DataFrame(v, PRIOR.member.values, WELLS).iloc[::-1, MIXED],
        lambda v: pd.DataFrame(v, columns=DATES.tz_localize("UTC").tz_convert("CET")).iloc[
            :, MIXED
        ],
        lambda v: pd.DataFrame(v, columns=pd.MultiIndex.from_arrays([WELLS, DATES])).iloc[:, MIXED],
        lambda v: array(well=WELLS)(v).isel(obs=MIXED),
        lambda v: array(obs=WELLS)(v).isel(obs=MIXED).T,
        lambda v: array(depth=np.float32(OBS.depth))(v).isel(obs=MIXED),
        lambda v: array(well=WELLS, depth=np.zeros(6))(v).isel(obs=MIXED),
        array(depth=np.zeros(6)),
    ],
)
def test_predictions_meet_their_own_observations(label):
    np.testing.assert_allclose(analysed(label), kalman_mean(np.diag(np.diag(R))))


@pytest.mark.parametrize(
    "label",
    [
        array(well=list("pqrstx")),
        array(well=list("pqrtsp")),
        lambda v: pd.DataFrame(v, columns=list("pqrstx")),
        lambda v: array()(v).assign_coords(member=np.arange(9)),
    ],
)
def test_other_labels_are_refused(label):
    with pytest.raises(ValueError, match="labels of the operator's result do not match"):
        analysed(label)


def test_repeated_labels_in_another_order_are_refused():
    obs = OBS.assign_coords(well=("obs", list("pqpqpq")))
    with pytest.raises(ValueError, match="'well' is q against p at position 1"):
        analysed(array(well=list("pppqqq")), obs)


@pytest.mark.parametrize(
    "covariance",
    [
        pd.DataFrame(R),
        pd.DataFrame(R, WELLS, WELLS).iloc[MIXED, ::-1],
        xr.DataArray(R, {"a": WELLS, "b": WELLS})[MIXED, MIXED],
        xr.DataArray(R, {"well": ("obs", WELLS)}, ("obs", "other"))[MIXED, MIXED],
        [pd.DataFrame(R, WELLS, WELLS).iloc[MIXED, MIXED]],
    ],
)
def test_a_covariance_is_aligned(covariance):
    found = analysed(np.asarray, errors=xl.CorrelatedErrors(covariance))
    np.testing.assert_allclose(found, kalman_mean(R))


def test_a_footprint_is_aligned():
    footprint = xr.DataArray(H, {"well": ("obs", WELLS)}, ("zone", "obs")).isel(obs=MIXED)
    found = xl.analyze(PRIOR, OBS, xl.LETKF(), footprint=footprint).mean("member")
    np.testing.assert_allclose(found, kalman_mean(np.diag(np.diag(R))))
