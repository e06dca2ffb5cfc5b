"""What is said and done alike in memory, on chunks and in a run."""

import warnings

import brute_force as brute
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl

RING = {"site": np.arange(12)}
OBS = brute.observe(site=[2.5, 7])


def data():
    u = brute.random_ensemble(RING, 8).assign_coords(member=np.arange(8) + 101)
    return xr.Dataset({"u": u, "k": u.roll(site=1)})


def told(ensemble, method=None, obs=OBS):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xl.analyze(ensemble, obs, method or xl.LETKF(xl.Window(3))).compute()
    return sorted(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda d: d.assign(k=d.k * 0 + d.site), ["'k' has no spread"]),
        (lambda d: d.assign(k=d.k.where(d.site > 5, 1)), []),
        (lambda d: d.assign(k=d.k.where((d.site != 4) | (d.member != 107))), ["members (107)"]),
        (lambda d: d.assign(k=d.k.where(d.site != 4, -9999)), ["hold a fill value"]),
        (lambda d: d.assign(u=d.u.where(d.site != 2, 0.5)), ["lie between points that vary"]),
        (lambda d: d.assign(u=(d.u + 3 * (d.site == 3)).clip(0).where(d.site != 2, 0)), []),
    ],
)
def test_chunks_give_the_warnings_of_the_whole(spoil, expected):
    whole = told(spoil(data()))
    assert len(whole) == len(expected)
    assert all(part in message for part, message in zip(expected, whole, strict=True))
    assert told(spoil(data()).chunk(site=5)) == whole


@pytest.mark.filterwarnings("ignore::xletkf.XletkfWarning")
def test_a_worker_passes_its_warnings_on():
    from distributed import Client

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, **local) as client:
        xl.analyze(data().chunk(site=5), OBS.assign(value=OBS.value * np.nan), xl.LETKF()).compute()
        assert len(client.get_events("warn")) == 1


def test_a_lost_member_is_named_and_not_taken_for_a_lack_of_spread():
    messages = " ".join(told(data().where(lambda d: d.member != 107)))
    assert "(107)" in messages
    assert "no spread" not in messages


class Double(xl.Scheme):
    def __call__(self, background, analysis):
        return 2 * analysis


@pytest.mark.parametrize("settings", [{}, {"coarse": 2}, {"localization": xl.ByCorrelation()}])
def test_observations_that_a_filter_ignores_do_not_inflate_it(settings):
    settings = {"localization": xl.Window(3), "inflation": [1.5, Double()]} | settings
    method = {name: xl.LETKF(**settings, observed=[name]) for name in "uk"}
    for ensemble in (data(), data().chunk(site=5)):
        xr.testing.assert_equal(xl.analyze(ensemble, OBS, method).k, data().k)
    run = xl.assimilate(lambda e, *_: e, data(), OBS.assign_coords(time=1), method)
    np.testing.assert_array_equal(run.k_final, data().k)


def test_a_smooth_drift_needs_no_localization():
    def final(localization):
        method = {"u": xl.LETKF(), "k": xl.LETKF(localization, xl.Drift(0.3, length_scale=3))}
        return xl.assimilate(lambda e, *_: e, data(), OBS.assign_coords(time=1), method).k_final

    brute.assert_close(final(None), final(xl.Window(6)))


@pytest.mark.filterwarnings("ignore:DatetimeIndex.values")  # pandas, of xarray
def test_times_in_any_zone_mean_the_same():
    utc = pd.date_range("2021-03-28", periods=3, freq="h")

    def results(of_ensemble, of_obs):
        obs = OBS.assign_coords(time=("obs", of_obs[1:]))
        method = xl.LETKF(None, xl.AdditiveNoise(0.1))
        first = data().assign_coords(time=of_ensemble[0])
        run = xl.assimilate(lambda e, *_: e, first, obs, method, times=of_ensemble[1:])
        records = xr.concat([data(), 2 * data(), 3 * data()], "time")
        return run.u_final, xl.analyze(records.assign_coords(time=of_ensemble), obs, method).u

    zoned = (utc.tz_localize("UTC").tz_convert(zone) for zone in ("Europe/Berlin", "Asia/Tokyo"))
    for found, expected in zip(results(*zoned), results(utc, utc), strict=True):
        np.testing.assert_array_equal(found, expected)
