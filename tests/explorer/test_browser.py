"""The explorer and the paper's report, in headless Chromium."""

import contextlib
import re

import pytest
from browsing import CHROMIUM, DRAWN, PATIENCE, chromium, nudge, serving, visiting, wait_for_line
from made_up import made_up_fit
from paper_fixture import quick_paper  # noqa: F401

import xletkf as xl

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHROMIUM is None, reason="there is no Chromium on the PATH"),
]

MARKUP = "<img src=x onerror='window.ran=1'><script>window.ran=1</script> $$a$$ **b** &amp;"


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def test_moving_a_slider_draws_the_run_with_that_setting(browser):
    def final_forcing(experiment):
        return experiment.run().forcing_mean[-1]

    with serving() as url, visiting(browser, url) as page:
        wait_for_line(page, final_forcing(xl.experiments.spatial()))
        picture = page.locator(".bk-Figure").first.screenshot()
        nudge(page, "parameter radius", "ArrowLeft")
        wait_for_line(page, final_forcing(xl.experiments.spatial(parameter_radius=4)))
        assert page.locator(".bk-Figure").first.screenshot() != picture
        nudge(page, "members", "ArrowRight")
        wait_for_line(page, final_forcing(xl.experiments.spatial(parameter_radius=4, members=21)))
        page.get_by_label("experiment").select_option("two_scale")
        wait_for_line(page, final_forcing(xl.experiments.two_scale()))
        page.get_by_text("fast variables that the model lacks").wait_for()


def test_the_plots_fill_the_window_and_stay_in_it(browser):
    with serving() as url, visiting(browser, url) as page:
        page.set_viewport_size({"width": 1400, "height": 900})
        page.wait_for_function("""() => {
            const boxes = [...Bokeh.index.all_views()].filter(view => view.model.type == 'Figure')
                .map(view => view.el.getBoundingClientRect())
            const [right, bottom] = ['right', 'bottom'].map(k => Math.max(...boxes.map(b => b[k])))
            return boxes.length == 4 && right > 1340 && right <= 1400 && bottom <= 900
        }""")


def test_a_saved_run_is_browsed_and_its_text_stays_text(browser, tmp_path):
    run = xl.experiments.spatial(cycles=50).run()
    run.attrs |= {"title": MARKUP, "comment": MARKUP}
    for name in ("state_mean", "site"):
        run[name].attrs |= {"long_name": MARKUP, "units": MARKUP}
    xl.save(run, tmp_path / "run.nc")
    with serving(tmp_path / "run.nc") as url, visiting(browser, url) as page:
        page.get_by_label("variable").select_option("state")
        wait_for_line(page, run.state_mean[-1])
        nudge(page, "cycle", "ArrowLeft")
        wait_for_line(page, run.state_mean[-2])
        page.locator(".bk-Figure").nth(1).hover()
        page.locator(".bk-tooltip-content", has_text="<img src=x").wait_for()
        page.get_by_text("Attributes").click()
        assert page.locator("h1").inner_text() == MARKUP
        assert page.locator("tr", has_text="comment").locator("td").inner_text() == MARKUP
        assert page.evaluate("window.ran") is None


def test_a_fit_sorts_its_table_follows_its_file_and_says_when_the_server_is_gone(browser, tmp_path):
    fit = made_up_fit()
    xl.save(fit, tmp_path / "fit.nc")
    with contextlib.ExitStack() as server:
        url = server.enter_context(serving(tmp_path / "fit.nc"))
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.set_default_timeout(PATIENCE)
        page.goto(url)
        page.wait_for_function(DRAWN)
        page.wait_for_function("""() => [...Bokeh.documents[0].all_models]
            .filter(model => model.type == 'Figure' && model.title?.text == 'estimate')
            .some(map => map.inner_width > 1280 / 4
                && Math.abs(map.inner_width / map.frame_height - 1.5) < 0.02)""")
        page.locator("th", has_text="value").click()
        page.locator("th", has_text="value").click()
        first = page.locator(".rows tbody tr").first.inner_text()
        assert f"{fit.value.min().item():.5g}" in first
        xl.save(fit.assign_attrs(title="The second fit"), tmp_path / "fit.nc")
        page.get_by_text("There are newer data").wait_for()
        page.reload()
        page.locator("h1", has_text="The second fit").wait_for()
    page.get_by_text("The server has stopped").wait_for()
    page.close()


def test_a_saved_sweep_is_browsed(browser, tmp_path):
    settings = {"parameter_radius": [2, 5, 20], "amplitude": [1, 2]}
    grid = xl.sweep(xl.experiments.spatial(cycles=60), settings, realizations=2).compute()
    xl.save(grid, tmp_path / "sweep.nc")
    means = grid.mean("realization")
    with serving(tmp_path / "sweep.nc") as url, visiting(browser, url) as page:
        wait_for_line(page, means.forcing_rmse.sel(amplitude=2))
        page.get_by_label("score").select_option("state_rmse")
        wait_for_line(page, means.state_rmse.sel(amplitude=1))
        page.get_by_text("of these 12 runs diverged").wait_for()


def test_the_paper_report_draws_its_figures_offline(browser, quick_paper):  # noqa: F811
    with visiting(browser, (quick_paper / "report.html").as_uri()) as page:
        for number in range(2, 11):
            assert re.search(rf"Fig(ure|\.) {number}\b", page.inner_text("body"))
        figures = page.locator(".bk-Figure")
        assert figures.count() >= 9
        assert all(figure.bounding_box()["height"] > 200 for figure in figures.all())
