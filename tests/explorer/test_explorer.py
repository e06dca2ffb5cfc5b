import socket

import holoviews as hv
import numpy as np
import panel as pn
import param
import pytest
import xarray as xr
from made_up import made_up_fit, made_up_ocean, made_up_run

import xletkf as xl
from xletkf.cli import main


def widgets(page):
    return {widget.label: widget for widget in page.select(pn.widgets.Widget)}


def move(page, name, value):
    widget = widgets(page)[name]
    widget.value = value
    if "value_throttled" in widget.param:
        with param.edit_constant(widget):
            widget.value_throttled = value


def shown(page):
    panes = [pane.object for pane in page.select(pn.pane.HoloViews)]
    return [plot[()] if isinstance(plot, hv.DynamicMap) else plot for plot in panes]


def text(page):
    return " ".join(pane.object for pane in page.select(pn.pane.HTML))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("state_radius", 3),
        ("parameter_radius", 20),
        ("inflation", 1.1),
        ("members", 9),
        ("observations", 31),
    ],
)
def test_each_slider_sets_its_setting(name, value):
    page = xl.explore(xl.experiments.spatial(cycles=30))
    move(page, name.replace("_", " "), value)
    run = xl.experiments.spatial(cycles=30, **{name: value}).run()
    np.testing.assert_array_equal(shown(page)[0].Curve.Estimate["forcing"], run.forcing_mean[-1])
    assert f"forcing {run.forcing_rmse[10:].mean():.3f}" in text(page)


def test_settings_beyond_the_sliders_are_kept():
    experiment = xl.experiments.spatial(
        cycles=30, members=70, state_radius=2.5, inflation=xl.RelaxToPriorSpread(0.5)
    )
    page = xl.explore(experiment)
    assert "inflation" not in widgets(page)
    np.testing.assert_array_equal(
        shown(page)[0].Curve.Estimate["forcing"], experiment.run().forcing_mean[-1]
    )


def test_a_run_that_blows_up_says_so_and_the_page_recovers():
    page = xl.explore(xl.experiments.spatial(cycles=600))
    move(page, "observations", 1)
    move(page, "inflation", 1.3)
    with pytest.raises(xl.BlowUpError) as failure:
        xl.experiments.spatial(cycles=600, observations=1, inflation=1.3).run()
    assert "alert" in text(page)
    assert "Try more members or observations" in text(page)
    assert len(shown(page)[2].Curve.RMSE) == failure.value.run.sizes["time"]
    move(page, "observations", 20)
    move(page, "inflation", 1.05)
    assert "alert" not in text(page)


def test_a_run_with_levels_and_maps_is_browsed_by_level():
    run = made_up_run(level=[850, 500], y=[0, 1, 2], x=[0, 1])
    page = xl.explore(run)
    move(page, "level", 1)
    move(page, "cycle", 2)
    drawn = shown(page)[1].dimension_values(2, flat=False)
    np.testing.assert_array_equal(drawn, run.t_mean[1, 1])


def test_each_variable_of_a_mesh_has_its_own_levels():
    places = {"lon": ("cell", [0, 3, 1, 2]), "lat": ("cell", [0, 1, 3, 2])}
    run = made_up_run(cell=range(4), depth=[5, 50]).assign_coords(places)
    page = xl.explore(run.assign(ice_mean=run.t_mean[..., 0], ice_spread=run.t_spread[..., 0]))
    move(page, "depth", 1)
    np.testing.assert_array_equal(shown(page)[1]["t"], run.t_mean[-1, :, 1])
    move(page, "variable", "ice")
    assert not widgets(page)["depth"].visible


def dots(page):
    layers = shown(page)[2].traverse(specs=[hv.Points])
    return {each.label: each.array().tolist() for each in layers}


def test_a_map_has_the_observations_of_its_cycle_variable_and_level():
    page = xl.explore(made_up_ocean())
    assert dots(page) == {
        "observations": [[-3, 10]],
        "over 3 errors off": [[200, 20]],
        "withheld": [[260, -40]],
    }
    move(page, "depth", 1)
    assert dots(page) == {"observations": [[220, 30]]}
    level = made_up_ocean().isel(depth=1)
    squares = ((level.t_mean - level.t_truth) ** 2).values[:, level.t_mask.values]
    np.testing.assert_allclose(shown(page)[-2].Curve.RMSE["t error"], squares.mean(axis=1) ** 0.5)
    move(page, "cycle", 3)
    assert dots(page) == {}
    assert "No observations here" in text(page)
    move(page, "depth", 2)
    assert "All of this level is land" in text(page)
    assert np.isnan(shown(page)[1]["t"]).all()


def test_an_estimate_opens_on_its_best_parameter_and_says_how_to_see_observations():
    run = made_up_run(site=range(4)).assign(innovation_ratio=("time", np.ones(3)))
    best = (run.t_mean + 1).assign_attrs(behaviour="constant")
    run = run.assign(k_mean=run.t_mean, k_spread=run.t_spread, k_truth=run.t_truth)
    run = run.assign(
        k_smoothed_mean=best, k_smoothed_spread=run.t_spread, k_learnt=0 * best[0] + 0.8
    )
    page = xl.explore(run)
    assert widgets(page)["variable"].options == ["k", "t"]
    np.testing.assert_array_equal(shown(page)[0].Curve.Estimate["k"], best[-1])
    np.testing.assert_array_equal(shown(page)[0].Curve.Truth["k"], run.k_truth[-1])
    for words in ("behaviour: constant", "removed 80%", "keep=&quot;observations&quot;"):
        assert words in text(page)
    move(page, "estimate", "the filter's own")
    np.testing.assert_array_equal(shown(page)[0].Curve.Estimate["k"], run.k_mean[-1])


def test_a_fit_names_its_worst_well_and_opens_on_its_series():
    page = xl.explore(made_up_fit())
    assert "Over 3 errors off: 5. The worst, in RMS: well 1 (20" in text(page)
    assert "<tbody><tr><td>well 1</td>" in text(page)
    assert (widgets(page)["station"].value, widgets(page)["forecast"].value) == (
        "well 1",
        "outflow",
    )
    assert "alert" not in text(page)


def test_forecasts_and_their_scores_are_browsed_by_lead():
    given = xl.experiments.spatial(cycles=12).setup()
    run = xl.assimilate(*given[:4], keep="ensembles")
    forecasts = xl.forecast(given.model, run, leads=[0.05, 0.1, 0.2], every=3)
    page = xl.explore(forecasts)
    move(page, "init", 1)
    move(page, "lead", 2)
    expected = forecasts.state.isel(init=1, lead=1).mean("member")
    np.testing.assert_allclose(shown(page)[0].Curve.Estimate["state"], expected)
    scores = xl.verify(forecasts.isel(init=[0, 1]), given.truth)
    drawn = shown(xl.explore(scores))[0].Curve.RMSE
    np.testing.assert_allclose(drawn.array(), np.c_[scores.lead, scores.state_rmse])


def test_the_output_of_the_command_analyze_shows_increments_and_innovations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = xr.DataArray(0.0, {"lat": np.arange(40.0, 46), "lon": np.arange(8.0)}, ("lat", "lon"))
    sea = xl.smooth_ensemble(grid, members=4, mean=12, std=1, length_scale=300, seed=0)
    before = [f"mem{member}.nc" for member in range(4)]
    for path, member in zip(before, sea.drop_vars("member", errors="ignore"), strict=True):
        xr.Dataset({"sst": member, "tmask": (grid + grid.lon < 6).astype("i1")}).to_netcdf(path)
    (tmp_path / "buoys.csv").write_text("lat,lon,sst\n42,2,15\n")
    flags = "--error-std 0.5 --radius 300 --report report.csv -o after/ --quiet"
    assert main(["analyze", *before, "buoys.csv", *flags.split()]) == 0
    page = xl.explore("after", background=before, report="report.csv")
    after = np.mean([xr.load_dataset(f"after/{path}").sst for path in before], axis=0)
    expected = (after - sea.mean("member")).where(grid.lon < 6)
    np.testing.assert_allclose(shown(page)[2].dimension_values(2, flat=False), expected, atol=1e-12)
    innovation = 15 - sea.sel(lat=42, lon=2).mean().item()
    assert f"{innovation:.5g}" in text(page)
    assert f"{innovation:.5g}" in text(xl.explore("report.csv"))


def test_a_file_that_was_saved_over_is_read_again(tmp_path):
    run = made_up_run(site=range(4))
    xl.save(run, tmp_path / "run.nc")
    page = xl.explore(tmp_path / "run.nc")
    xl.save(run + 1, tmp_path / "run.nc")
    widgets(page)["Read again"].clicks += 1
    np.testing.assert_array_equal(shown(page)[0].Curve.Estimate["t"], run.t_mean[-1] + 1)


def test_a_running_checkpoint_is_shown_and_left_as_it_is(tmp_path):
    given, folder, seen = xl.experiments.spatial(cycles=6).setup(), tmp_path / "store", []

    def files():
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    def model(ensemble, start, end):
        if np.isclose(start, 0.2):
            before, page = files(), xl.explore(folder)
            seen.extend([shown(page)[0].Curve.Estimate["state"], files() == before])
        return given.model(ensemble, start, end)

    run = xl.assimilate(model, *given[1:4], checkpoint=folder)
    np.testing.assert_array_equal(seen[0], run.state_mean[3])
    assert seen[1]
    assert run.state_final.equals(xl.assimilate(*given[:4]).state_final)


def made_up_sweep():
    coords = {
        "radius": [1, 5],
        "members": [5, 9, 20],
        "taper": ["a", "b"],
        "realization": [0, 1, 2],
    }
    errors = xr.DataArray(np.random.default_rng(0).uniform(1, 2, (2, 3, 2, 3)), coords)
    errors[0, 0, 1, 0] = np.inf
    sweep = xr.Dataset({"forcing_rmse": errors, "diverged": errors > 3})
    for name in ("radius", "members", "taper"):
        sweep[name].attrs["swept"] = "setting"
    return sweep


def test_a_sweep_counts_its_diverged_runs_and_keeps_them_in_the_mean():
    sweep = made_up_sweep()
    page = xl.explore(sweep)
    move(page, "taper", 1)
    assert "1 of these 18 runs diverged" in text(page)
    assert "infinite" in [layer.label for layer in shown(page)[0]]
    move(page, "over realizations", "median")
    move(page, "across", "taper")
    move(page, "against", "(nothing)")
    expected = sweep.forcing_rmse[0, 0].median("realization")
    np.testing.assert_array_equal(shown(page)[0].Curve.I.dimension_values(1), expected)


def test_a_sweep_marks_its_best_setting_shows_an_infinite_one_and_says_never():
    sweep = made_up_sweep().isel(taper=0, drop=True).assign_coords(radius=[1, np.inf])
    sweep["radius"].attrs["swept"] = "setting"
    sweep["forcing_rmse"][1, 2] = 0.25
    page = xl.explore(sweep.assign(time_to_divergence=sweep.forcing_rmse * np.inf))
    move(page, "against", "members")
    move(page, "across", "radius")
    assert "Best of the sweep: radius = inf, members = 20: 0.25." in text(page)
    assert shown(page)[0].Scatter.Best_here.dframe().values.tolist() == [["inf", 0.25]]
    move(page, "score", "time_to_divergence")
    assert "18 of these 18 runs never diverged" in text(page)
    assert "never diverged" in [layer.label for layer in shown(page)[0]]


@pytest.mark.parametrize(
    "source", [xr.Dataset({"t": ("x", [1])}), xr.DataArray([1]), "absent.nc", 3]
)
def test_what_cannot_be_explored_is_refused(source):
    with pytest.raises(ValueError, match=r"neither a run|takes an experiment|no file"):
        xl.explore(source)


def test_the_command_names_a_port_that_is_taken(tmp_path, capsys):
    xl.save(made_up_sweep(), tmp_path / "sweep.nc")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert main(["explore", str(tmp_path / "sweep.nc"), "--port", str(port)]) == 1
    assert f"Cannot listen on port {port}" in capsys.readouterr().err
