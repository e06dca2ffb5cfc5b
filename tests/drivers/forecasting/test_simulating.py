"""`simulate` and `forecast`, against the model called by hand."""

import sys

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl

RING = xr.DataArray(np.random.default_rng(0).normal(2, 3, (3, 8)), dims=("member", "site"))


def halving(ensemble, start, end):
    return ensemble.copy(data=ensemble.values / 2 ** (end - start))


def counting(member, start, end):
    """Adds how often it was called, which is hidden state, and the member's label."""
    calls = member.attrs.get("calls", 0) + 1
    return (member + calls + member.member).assign_attrs(calls=calls)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 12), min_size=1, max_size=5, unique=True))
def test_a_compiled_model_follows_plain_runge_kutta(steps):
    steps = sorted(steps)
    found = xl.simulate(xl.Lorenz96(), RING, np.multiply(steps, 0.05))
    assert found.dims == ("time", "member", "site")
    for state, count in zip(found, steps, strict=True):
        right = oracle.runge_kutta(lambda x: oracle.lorenz96_rate(x, 8), RING.values, 0.05, count)
        np.testing.assert_allclose(state, right, atol=1e-10)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "model", [halving, xl.Lorenz96(), xl.StochasticLorenz96(), xl.PerMember(counting)]
)
def test_every_model_runs_as_it_does_by_hand(model, lazy):
    first = RING.assign_coords(time=1.0).assign_attrs(units="m")
    for start in (first, first[0]):
        before = start.copy(deep=True)
        found = xl.simulate(model, start, [1.5, 1.5, 2], lazy=lazy)
        assert bool(found.chunks) == lazy
        assert (found.dims, found.units) == (("time", *start.dims), "m")
        np.testing.assert_array_equal(found[1], model(model(start, 1.0, 1.5), 1.5, 2.0))
        xr.testing.assert_identical(start, before)


def test_a_lazy_simulation_runs_only_what_is_asked_for():
    calls = []
    model = xl.PerMember(lambda member, start, end: calls.append(end) or member + 1)
    found = xl.simulate(model, RING.chunk(site=4), [1, 2, 3])
    assert not calls
    np.testing.assert_allclose(found[1, 2], RING[2] + 2)
    assert calls == [1, 1, 1, 2]


@pytest.mark.parametrize("land", [np.nan, 9.96921e36])
def test_what_is_missing_from_the_start_is_no_blow_up(land):
    found = xl.simulate(lambda x, *_: x + 1, RING.where(RING.site > 0, land), [1])
    np.testing.assert_array_equal(found[0], (RING + 1).where(RING.site > 0, land))


def test_a_program_runs_too(tmp_path):
    script = tmp_path / "double.py"
    script.write_text(
        "import sys, netCDF4\nwith netCDF4.Dataset(sys.argv[1], 'a') as f: f['h'][:] *= 2"
    )
    model = xl.Command([sys.executable, str(script), "{input}"])
    found = xl.forecast(model, RING[0].rename("h"), [1], lazy=True)
    np.testing.assert_allclose(found[0, 0], 2 * RING[0])


@pytest.mark.parametrize("lazy", [False, True])
def test_forecasts_start_from_the_analyses_and_meet_the_next_background(lazy):
    model, ensemble, obs, _, truth = xl.experiments.spatial(cycles=7).setup()
    run = xl.assimilate(model, ensemble, obs, xl.LETKF(), keep=["ensembles", "background"])
    found = xl.forecast(model, run, [0, run.time.item(0)], every=3, lazy=lazy)
    assert found.state.dims == ("init", "lead", "member", "site")
    np.testing.assert_array_equal(found.state[:, 0], run.state_ensemble[::3])
    np.testing.assert_array_equal(found.forcing[:, 1], run.forcing_ensemble[::3])
    np.testing.assert_allclose(found.state[:2, 1].mean("member"), run.state_background_mean[1::3])
    assert xl.verify(found, truth).state_count.values.tolist() == [120, 80]


@pytest.mark.parametrize("on_disk", [False, True])
def test_forecasts_go_on_from_the_hidden_state_of_their_analysis(on_disk, tmp_path):
    def step(member, start, end):
        calls = member.attrs.get("calls", 0) + 1
        moved = member.assign(h=member.h + calls * member.store, store=member.store + 1)
        return moved.assign_attrs(calls=calls)

    model = xl.PerMember(step, hidden="store")
    first = xr.Dataset({"h": RING, "store": ("member", [1.0, 2.0, 4.0])})
    table = pd.DataFrame({"site": 0, "time": [1, 2, 3], "value": 9.0})
    obs, folder = xl.observations(table, error_std=5), tmp_path if on_disk else None
    for some in (obs.isel(obs=[0, 1]), obs):
        run = xl.assimilate(
            model, first, some, xl.LETKF(), keep=["ensembles", "background"], checkpoint=folder
        )
    found = xl.forecast(model, run, [1])
    np.testing.assert_allclose(found.h[:2, 0].mean("member"), run.h_background_mean[1:])
    with pytest.warns(xl.XletkfWarning, match="attribute_calls"):
        xl.forecast(model, run.drop_vars("attribute_calls_ensemble"), [1])
    with pytest.raises(ValueError, match="'store' only for its last"):
        xl.forecast(model, run.drop_vars("store_ensemble"), [1])


def test_a_run_without_its_ensembles_forecasts_from_the_last():
    obs = xl.observe(
        xl.simulate(halving, RING[0], [1, 2]), pd.DataFrame({"site": [1]}), error_std=1
    )
    run = xl.assimilate(halving, RING, obs, xl.LETKF())
    found = xl.forecast(halving, run, [1])
    assert found.valid_time.values.tolist() == [[3]]
    np.testing.assert_allclose(found[0, 0], run.state_final / 2)
    np.testing.assert_allclose(xl.simulate(halving, run, [3])[0], run.state_final / 2)
    with pytest.raises(ValueError, match="keep='ensembles'"):
        xl.forecast(halving, run, [1], every=2)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_the_loop_on_a_globe_with_dates_land_and_levels(calendar):
    days = xr.date_range("2004-02-27", periods=5, calendar=calendar).values
    coords = {"depth": [0.0, 50.0], "lat": [-20.0, 0.0, 20.0], "lon": np.arange(0.0, 360, 60)}
    truth = xr.DataArray(np.full((2, 3, 6), 10.0), coords, name="t").assign_coords(time=days[0])
    wet = xr.DataArray(np.arange(18).reshape(3, 6) > 0, dims=("lat", "lon"))
    ensemble = (truth + xr.DataArray([0.0, 1, 5], dims="member")).where(wet, -999).rename("t")

    def warming(state, start, end):
        return state + wet * (
            (end - start) / np.timedelta64(1, "D") if calendar == "standard" else (end - start).days
        )

    truth = xl.simulate(warming, truth, days[1:], mask=wet)
    floats = pd.DataFrame({"lat": [5, -10], "lon": [350, 100], "depth": [10, 40]})
    obs = xl.observe(truth, floats, error_std=1e-4)
    run = xl.assimilate(warming, ensemble, obs, xl.LETKF(), mask=wet, keep="ensembles")
    forecasts = xl.forecast(warming, run, ["1D", "2D"])
    free = xl.simulate(warming, ensemble, days[1:], mask=wet)
    for against, counts in ((truth, [102, 68]), (obs, [6, 4])):
        scores = xl.verify(forecasts, against, reference=free)
        assert scores.t_count.values.tolist() == counts
        np.testing.assert_allclose(scores.t_reference_rmse, 2, atol=1e-3)
        np.testing.assert_allclose(scores.t_skill, 1, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xl.simulate(halving, RING, [2, 1]), "times must rise"),
        (lambda: xl.simulate(halving, RING, []), "empty"),
        (lambda: xl.simulate(halving, RING, pd.date_range("2020", periods=2)), "needs a time"),
        (lambda: xl.simulate(halving, RING.expand_dims(time=2), [1]), "several times"),
        (lambda: xl.simulate(lambda x, *_: x[:, 1:], RING, [1]), "changed the shape"),
        (lambda: xl.simulate(xl.Lorenz96(dt=1), RING, range(9)), "blew up between time"),
        (lambda: xl.forecast(halving, RING, [-1]), "leads must rise"),
        (lambda: xl.forecast(halving, RING.assign_coords(time=0), ["6h"]), "numbers take numbers"),
    ],
)
def test_what_cannot_run_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
