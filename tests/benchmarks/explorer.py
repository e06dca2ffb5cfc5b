"""The time from a key press on one of the explorer's sliders to the redrawn page.

python tests/benchmarks/explorer.py
"""

import statistics
import sys
import time
from pathlib import Path

import xletkf as xl

sys.path.insert(0, str(Path(__file__).parents[1]))
from browsing import chromium, nudge, serving, visiting, wait_for_line

PAINTED = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
SLIDERS = ("parameter_radius", "state_radius", "members", "observations")


def main():
    settings = {name: getattr(xl.experiments.spatial(), name) for name in SLIDERS}
    seconds = []
    with chromium() as browser, serving() as url, visiting(browser, url) as page:
        for name in SLIDERS * 5:
            settings[name] += 1
            expected = xl.experiments.spatial(**settings).run()
            page.wait_for_timeout(500)
            start = time.perf_counter()
            nudge(page, name.replace("_", " "), "ArrowRight")
            wait_for_line(page, expected.state_rmse)  # in the plot that is updated last
            page.evaluate(PAINTED)
            seconds.append(time.perf_counter() - start)
    median = statistics.median(seconds)
    print(f"{len(seconds)} moves: median {median:.2f} s, slowest {max(seconds):.2f} s")


if __name__ == "__main__":
    main()
