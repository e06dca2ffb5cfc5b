import socket

import holoviews as hv
import numpy as np
import panel as pn
import param
import pytest
import xarray as xr
from made_up import made_up_run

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
    assert len(shown(page)[2].Curve.RMSE) == failure.value.run.sizes["time"]
    move(page, "observations", 20)
    move(page, "inflation", 1.05)
    assert "alert" not in text(page)


def test_a_run_with_levels_and_maps_is_browsed_by_level():
    run = made_up_run(level=[850, 500], y=[0, 1, 2], x=[0, 1])
    page = xl.explore(run)
    move(page, "level", 1)
    move(page, "cycle", 2)
    drawn = list(shown(page)[0])[1].dimension_values(2, flat=False)
    np.testing.assert_array_equal(drawn, run.t_mean[1, 1])


def test_each_variable_of_a_mesh_has_its_own_levels():
    places = {"lon": ("cell", [0, 3, 1, 2]), "lat": ("cell", [0, 1, 3, 2])}
    run = made_up_run(cell=range(4), depth=[5, 50]).assign_coords(places)
    page = xl.explore(run.assign(ice_mean=run.t_mean[..., 0], ice_spread=run.t_spread[..., 0]))
    move(page, "depth", 1)
    np.testing.assert_array_equal(list(shown(page)[0])[1]["t"], run.t_mean[-1, :, 1])
    move(page, "variable", "ice")
    assert not widgets(page)["depth"].visible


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


@pytest.mark.parametrize("source", [xr.Dataset({"t": ("x", [1])}), xr.DataArray([1]), "absent.nc"])
def test_what_cannot_be_explored_is_refused(source):
    with pytest.raises(ValueError, match=r"neither a run|takes an experiment|no file"):
        xl.explore(source)


def test_the_command_names_a_port_that_is_taken(tmp_path, capsys):
    xl.save(made_up_sweep(), tmp_path / "sweep.nc")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert main(["explore", str(tmp_path / "sweep.nc"), "--port", str(port)]) == 1
    assert f"Cannot listen on port {port}" in capsys.readouterr().err
