import subprocess
import sys

import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from bokeh.embed.util import contains_tex_string
from bokeh.models import Axis, ColorBar, Legend, Title
from made_up import made_up_run
from matplotlib import cbook, colormaps
from matplotlib import pyplot as plt
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from xletkf import diagnostics, plots

RADII = np.array([1.0, 2, 4, 10, 20])
AMPLITUDES = np.array([1.0, 2, 5])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def grid(values):
    return xr.DataArray(values, {"radius": RADII, "amplitude": AMPLITUDES}, name="rmse")


def ragged_errors():
    errors = grid(0.2 + np.outer([1, 0.1, 0.3, 900, 2], AMPLITUDES))
    errors[3, 2], errors[0, 0] = np.inf, np.nan
    return errors


def ring_run():
    return made_up_run(site=np.arange(6))


def dated(calendar):
    times = xr.date_range("2001-01-01", periods=3, calendar=calendar)
    return ring_run().assign_coords(time=times)


def curvilinear():
    row, column = np.mgrid[:4, :5]
    coords = {"lat": (("j", "i"), row + 0.2 * column), "lon": (("j", "i"), column - 0.1 * row)}
    return xr.DataArray(row * column, coords, ("j", "i"))


EVERY_PLOT = {
    "skill": lambda: plots.skill(ragged_errors(), {"radius": 20}),
    "skill, no zero line": lambda: plots.skill(grid(np.ones((5, 3))), ragged_errors()[4]),
    "skill, all blown up": lambda: plots.skill(grid(np.full((5, 3), np.inf)), {"radius": 20}),
    "contours": lambda: plots.contours(ragged_errors(), log=True),
    "contours, flat": lambda: plots.contours(grid(np.ones((5, 3)))),
    "curves": lambda: plots.curves(ragged_errors(), error=0.1 * ragged_errors(), log=True),
    "curves, names": lambda: plots.curves(xr.DataArray([1, 2], {"taper": ["window", "gc"]})),
    "curves, many": lambda: plots.curves(xr.DataArray(np.eye(14), dims=("a", "b"))),
    "estimate": lambda: plots.estimate(ring_run(), "t"),
    "estimate, no truth": lambda: plots.estimate(ring_run().drop_vars("t_truth"), "t"),
    "estimate, global": lambda: plots.estimate(made_up_run(), "t"),
    "estimate, dates": lambda: plots.estimate(dated("standard").sel(site=0), "t"),
    "estimate, maps": lambda: plots.estimate(made_up_run(lat=[9, 5, 4], lon=[0, 1]), "t"),
    "errors": lambda: plots.errors(ring_run().chunk(), "t"),
    "errors, model calendar": lambda: plots.errors(dated("360_day"), "t"),
    "space-time": lambda: plots.space_time(ring_run().t_mean, diverging=True),
    "space-time, dates": lambda: plots.space_time(dated("standard").t_mean),
    "space-time, model calendar": lambda: plots.space_time(dated("noleap").t_mean),
    "ranks": lambda: plots.rank_histogram(
        diagnostics.rank_histogram(ring_run().t_mean.rename(time="member"), 0)
    ),
    "spread against error": lambda: plots.spread_error(diagnostics.spread_error(ring_run(), "t")),
    "innovations": lambda: plots.innovations(
        ring_run().assign(innovation_ratio=("time", [1, np.nan, 9]), lost=("time", [0, 0, 1]))
    ),
    "curvilinear": lambda: plots.field(curvilinear(), "lon", "lat"),
    "points": lambda: plots.field(curvilinear().stack(point=("j", "i")), "lon", "lat"),
}


def drawn(plot):
    figure = hv.render(plot, backend="matplotlib")
    FigureCanvasAgg(figure).draw()
    return figure


def colour_at(figure, x, y):
    pixels = np.asarray(figure.canvas.buffer_rgba())
    column, row = figure.axes[0].transData.transform((x, y))
    return pixels[pixels.shape[0] - int(row), int(column), :3] / 255


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", EVERY_PLOT)
def test_every_plot_is_drawn_by_both_backends_with_labelled_axes(name, capfd):
    plot = EVERY_PLOT[name]()
    axes = drawn(plot).axes[0]
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    labels = {axis.axis_label for axis in hv.render(plot, backend="bokeh").select({"type": Axis})}
    assert {axes.get_xlabel(), axes.get_ylabel()} <= labels
    assert capfd.readouterr().err == ""


def test_the_zero_line_lies_where_the_error_equals_the_reference():
    baseline = xr.DataArray([3.0, 6, 15], {"amplitude": AMPLITUDES})
    errors = grid(np.outer(RADII, [1, 1, 1])).isel(radius=[3, 0, 4, 2, 1])
    main, side = plots.skill(errors, baseline)
    points = {tuple(point.round(9)) for point in main.Path.I.array()}
    assert {(3, 1), (6, 2), (15, 5)} <= points
    assert side.Curve.I.array().tolist() == [[3, 1], [6, 2], [15, 5]]


def test_skill_has_the_colour_of_its_value_in_separate_regions_and_at_infinity():
    gamma = np.array([-np.inf, -np.inf, 0.55, 0.55, -50, -50, 0.55, 0.55])
    radii = [0, 1, 2, 5, 6, 7, 8, 20]
    errors = xr.DataArray(np.outer(1 - gamma, [1, 1]), {"radius": radii, "amplitude": [1, 2]})
    figure = drawn(plots.skill(errors, xr.ones_like(errors[0])))
    for radius, share in [(0.5, 0), (4, 15 / 19), (6.5, 0), (14, 15 / 19)]:
        expected = colormaps["RdBu"](float(share))[:3]
        np.testing.assert_allclose(colour_at(figure, radius, 1.5), expected, atol=0.03)


def test_uneven_descending_cells_are_drawn_at_their_own_places():
    data = xr.DataArray([[0, 0], [1, 1], [0, 0], [0, 0]], {"x": [100, 20, 2, 1], "y": [0, 1]})
    figure = drawn(plots.field(data))
    for x, value in [(6, 0.0), (14, 1.0), (55, 1.0), (65, 0.0)]:
        expected = colormaps["viridis"](value)[:3]
        np.testing.assert_allclose(colour_at(figure, x, 0.2), expected, atol=0.02)


def test_estimate_shows_the_last_time_with_two_spreads():
    run = ring_run()
    band, mean, truth = plots.estimate(run, "t")
    last = run.isel(time=-1)
    np.testing.assert_allclose(mean.dimension_values(1), last.t_mean)
    np.testing.assert_allclose(truth.dimension_values(1), last.t_truth)
    np.testing.assert_allclose(band.dimension_values(2), last.t_mean + 2 * last.t_spread)
    assert mean.vdims[0].label == "t (K)"


def test_errors_shows_the_root_of_the_mean_variance():
    run = ring_run()
    rmse, spread = plots.errors(run, "t")
    np.testing.assert_allclose(rmse.dimension_values(1), run.time)
    expected = np.sqrt((run.t_spread.values**2).mean(1))
    np.testing.assert_allclose(spread.dimension_values(1), expected)


def test_an_infinite_value_is_marked_and_not_hidden():
    marks = [layer for layer in plots.curves(ragged_errors()) if layer.label == "infinite"]
    assert [mark.dimension_values(0).tolist() for mark in marks] == [[10]]


def test_plots_compose():
    run = ring_run()
    layout = plots.estimate(run, "t") * hv.HLine(0) + plots.errors(run, "t")
    assert [axes.get_xlabel() for axes in drawn(layout).axes] == ["site", "time"]


@pytest.mark.parametrize("text", [r"$\oops$ {x}", r"$$a$$ \(b\) \[c\]", r"\$5 or $6 <b>"])
def test_text_stays_text(text):
    errors = ragged_errors().assign_attrs(long_name=text)
    errors.radius.attrs["units"] = text
    named = errors.assign_coords(amplitude=[text, "b", "c"])
    for plot in plots.contours(errors, title=text), plots.curves(named, title=text):
        texts = [each.get_text() for each in drawn(plot).findobj(Text)]
        assert not any(cbook.is_math_text(each) for each in texts)
        page = hv.render(plot, backend="bokeh")
        texts = [each.text for each in page.select({"type": Title})]
        texts += [each.axis_label for each in page.select({"type": Axis})]
        texts += [each.title for each in page.select({"type": ColorBar})]
        texts += [item.label.value for each in page.select({"type": Legend}) for item in each.items]
        assert not any(contains_tex_string(each) for each in texts)
        assert page.title.text.replace("\u200b", "") == text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.skill(ragged_errors().expand_dims(realization=2), {"radius": 20}), "mean"),
        (lambda: plots.skill(ragged_errors(), {"radius": 20, "amplitude": 1}), "side panel"),
        (lambda: plots.contours(ragged_errors()[:1]), "two numeric labels"),
        (lambda: plots.contours(-ragged_errors(), log=True), "positive"),
        (lambda: plots.curves(ragged_errors(), "radios"), "Did you mean 'radius'"),
        (lambda: plots.curves(ragged_errors()[:0]), "empty"),
        (lambda: plots.estimate(ring_run(), "tt"), "Did you mean 't'"),
        (lambda: plots.errors(ring_run().t_mean, "t"), "Dataset"),
        (lambda: plots.space_time(ragged_errors()), "is time"),
        (lambda: plots.field(ring_run()), "one of its variables"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_a_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_importing_the_package_leaves_holoviews_alone_and_plots_keep_the_users_backend():
    script = (
        "import sys, xletkf; assert 'holoviews' not in sys.modules\n"
        "import holoviews as hv; hv.extension('matplotlib'); xletkf.plots\n"
        "print(hv.Store.current_backend)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "matplotlib\n"


@pytest.mark.parametrize("backend", ["bokeh", "matplotlib"])
def test_axes_with_the_same_label_stay_apart(backend):
    alike = {"long_name": "distance", "units": "km"}
    coords = {"y": ("y", [0, 1], alike), "x": ("x", [10, 20, 30], alike)}
    data = xr.DataArray([[1, 2, 3], [4, 5, 6]], coords, attrs=alike)
    image, line = plots.field(data), plots.curves(data[1])
    np.testing.assert_array_equal(image.dimension_values(2, flat=False), data)
    assert (image.range(0), image.range(1)) == ((5, 35), (-0.5, 1.5))
    np.testing.assert_array_equal(line.values()[0].array(), [[10, 4], [20, 5], [30, 6]])
    for plot in (image, line, plots.contours(data)):
        assert hv.render(plot, backend=backend) is not None


@pytest.mark.parametrize(
    ("coords", "ratio"),
    [
        ({"y": np.arange(10.0), "x": np.arange(30.0)}, 3),
        ({"lat": np.arange(55.5, 65), "lon": np.arange(30.0)}, 1.5),
        ({"depth": np.arange(10.0), "x": 1000 * np.arange(30.0)}, 1.6),
    ],
)
def test_a_map_is_to_scale_and_a_section_is_not(coords, ratio):
    plot = plots.field(xr.DataArray(np.zeros((10, 30)), coords))
    figure, box = hv.render(plot, backend="bokeh"), drawn(plot).axes[0].get_window_extent()
    assert figure.frame_width / figure.frame_height == pytest.approx(ratio, rel=0.02)
    assert box.width / box.height == pytest.approx(ratio, rel=0.02)


def test_land_is_grey_and_observations_are_dots():
    run = made_up_run(lat=[0, 1, 2], lon=[350, 351, 352])
    run["t_mask"] = (run.lat > 0) | (run.lon > 350)
    places = {"obs_longitude": ("obs", [-9, -8.5, -8]), "obs_latitude": ("obs", [1, 1.5, 2])}
    run = run.assign(used=("obs", [True, True, False])).assign_coords(places)
    _, mean, spread = plots.estimate(run, "t")
    np.testing.assert_allclose(colour_at(drawn(mean), 350, 0), [0.85] * 3, atol=0.01)
    assert spread.Points.I.array().tolist() == [[351, 1], [351.5, 1.5]]
    np.testing.assert_allclose(colour_at(drawn(spread), 351.5, 1.5), [1, 1, 1], atol=0.1)
