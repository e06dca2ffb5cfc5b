"""Every kind of plot with long names, dates and units, at a journal's widths."""

import itertools

import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from made_up import made_up_fit, made_up_ocean, made_up_scores
from matplotlib import pyplot as plt
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

from xletkf import diagnostics, plots

NAME = "sea_water_potential_temperature"
TITLE = "The second experiment, with twice as many floats as the first"


def surface():
    return made_up_ocean(NAME).isel(depth=0)


def sweep():
    radius = ("radius", [1e5, 2e5, 4e5, 1e6], {"long_name": "localization radius", "units": "m"})
    values = 1e-5 * (1 + np.outer([3, 1, 2, 5], [1, 2, 3]))
    attrs = {"long_name": "root-mean-square error of specific humidity", "units": "kg kg-1"}
    return xr.DataArray(
        values,
        {"radius": radius, "covariance_inflation": [1, 1.05, 1.1]},
        attrs=attrs,
        dims=("radius", "covariance_inflation"),
    )


def named_schemes():
    schemes = ["relaxation to prior spread", "adaptive inflation", "additive noise", "a floor"]
    return sweep().rename(radius="scheme").assign_coords(scheme=schemes)


GALLERY = {
    "maps": lambda: plots.estimate(surface(), NAME),
    "maps in a row": lambda: plots.estimate(surface().isel(lon=slice(15)), NAME),
    "profile": lambda: plots.estimate(surface().isel(lat=0), NAME, title=TITLE),
    "over time": lambda: plots.estimate(surface().isel(lat=0, lon=0), NAME),
    "errors": lambda: plots.errors(surface(), NAME, title=TITLE),
    "leads": lambda: plots.errors(made_up_scores(), "t"),
    "space-time": lambda: plots.space_time(surface()[f"{NAME}_mean"].isel(lat=0), title=TITLE),
    "innovations": lambda: plots.innovations(surface()) + plots.misfit(made_up_fit()),
    "curves": lambda: plots.curves(sweep(), error=0.1 * sweep()),
    "names": lambda: plots.curves(named_schemes()),
    "contours": lambda: plots.contours(sweep(), title=TITLE),
    "skill": lambda: plots.skill(sweep(), {"radius": 1e6}),
    "reliability": lambda: (
        plots.spread_error(diagnostics.spread_error(surface(), NAME))
        + plots.rank_histogram(xr.DataArray(np.arange(41) / 820, {"rank": range(1, 42)}))
    ),
    "series": lambda: plots.series(made_up_fit(), ["well 0", "well 1"]),
    "histograms": lambda: plots.histograms(made_up_fit()),
    "simulated": lambda: plots.simulated(made_up_fit()),
    "residuals": lambda: plots.residuals(made_up_fit()),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def labels(figure):
    """Each text that is drawn, with its box."""
    FigureCanvasAgg(figure).draw()
    texts = []
    for axes in [each for main in figure.axes for each in (main, *main.child_axes)]:
        texts += [axes.title, *(axes.get_legend().texts if axes.get_legend() else ())]
        for axis in axes.xaxis, axes.yaxis:
            low, high = sorted(axis.get_view_interval())
            ticks = axis.get_major_ticks(len(axis.get_majorticklocs()))
            ticks = [tick for tick in ticks if low <= tick.get_loc() <= high]
            texts += [
                axis.label,
                axis.offsetText,
                *(t.label1 for t in ticks),
                *(t.label2 for t in ticks),
            ]
    texts = [text for text in texts if text.get_visible() and text.get_text().strip()]
    return [(text.get_text(), text.get_window_extent().padded(-0.5)) for text in texts]


def overlapping(figure):
    pairs = itertools.combinations(labels(figure), 2)
    return [(one, other) for (one, box), (other, its) in pairs if box.overlaps(its)]


def cut_off(figure):
    return [text for text, box in labels(figure) if figure.bbox.count_contains(box.corners()) < 4]


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "width"), [*((name, 85) for name in GALLERY), ("maps in a row", 175)]
)
def test_no_label_overlaps_another_or_leaves_the_page(name, width):
    figure = plots.draw(GALLERY[name](), width=width)
    assert figure.get_figwidth() == pytest.approx(width / 25.4)
    assert len(labels(figure)) > 6
    assert overlapping(figure) == []
    assert cut_off(figure) == []


@pytest.mark.parametrize("name", ["maps", "maps in a row", "errors"])
def test_labels_stay_apart_when_holoviews_makes_the_figure(name):
    assert overlapping(hv.render(GALLERY[name](), backend="matplotlib")) == []


def test_the_users_axes_are_drawn_into_and_their_figure_stays_open():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.8))
    assert plots.draw(plots.field(surface()[f"{NAME}_mean"][0]), left) is figure
    plots.draw(GALLERY["errors"](), right)
    assert figure.axes == [left, right]
    assert plt.fignum_exists(figure.number)
    assert figure.get_size_inches().tolist() == [7, 2.8]
    assert (len(left.images), len(right.lines)) == (1, 2)
    assert overlapping(figure) == cut_off(figure) == []


def test_overlaid_runs_differ_in_colour():
    near, far = surface(), made_up_ocean(NAME).isel(depth=1)
    first, second = (plots.errors(run, NAME) for run in (near, far))
    own = plt.subplots()[1]
    plots.draw(first, own), plots.draw(second, own)
    for axes in own, hv.render(first * second, backend="matplotlib").axes[0]:
        assert len({to_hex(line.get_color()) for line in axes.lines}) == 4
        low, high = axes.get_ylim()
        assert all(
            low <= min(line.get_ydata()) <= max(line.get_ydata()) <= high for line in axes.lines
        )
    one, other = (plots.estimate(run.isel(lat=0), NAME) for run in (near, far))
    drawn = hv.render(one * other, backend="bokeh").renderers
    assert len({each.glyph.line_color for each in drawn if each.name == "estimate"}) == 2


def test_files_have_the_width_that_was_asked_for_and_real_fonts(tmp_path):
    plot = GALLERY["simulated"]()
    plots.save(plot, tmp_path / "figure.png", width=127)
    plots.save(plot, tmp_path / "figure.PDF")
    assert plt.imread(tmp_path / "figure.png").shape[1] == 1500
    assert b"/FontFile2" in (tmp_path / "figure.PDF").read_bytes()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plot: plots.draw(plot, plt.subplots(2)[1]), "1 panels"),
        (lambda plot: plots.draw(plot, plt.subplots()[1], width=85), "either ax or width"),
        (lambda plot: plots.draw(plot, width=3.5), "in mm"),
        (lambda plot: plots.draw(sweep()), "not a DataArray"),
        (lambda plot: plots.save(plot, "figure"), "format's name"),
    ],
)
def test_what_cannot_be_printed_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(plots.curves(sweep()))
