"""Drive pages in headless Chromium."""

import contextlib
import re
import shutil
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

_FOUND = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
CHROMIUM = next(filter(None, _FOUND), None)
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 120_000  # ms; a limit for a hung page, not a measure of speed

# The vertical values of every line that is drawn.
LINES = """() => Bokeh.documents.flatMap(doc => [...doc.all_models])
    .filter(model => model.type == 'GlyphRenderer' && model.glyph.type == 'Line')
    .map(line => Array.from(line.data_source.data[line.glyph.y.field]))"""
SHOWS_LINE = f"""wanted => window.Bokeh && ({LINES})().some(line =>
    line.length == wanted.length && line.every((y, i) => Math.abs(y - wanted[i]) < 1e-6))"""
DRAWN = "() => window.Bokeh?.documents.length > 0 && Bokeh.documents.every(doc => doc.is_idle)"


@contextlib.contextmanager
def chromium():
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=QUIET)


@contextlib.contextmanager
def visiting(browser, url):
    """A page that may log no error and ask for nothing but its own server's files."""
    page = browser.new_page(viewport={"width": 1500, "height": 900})
    page.set_default_timeout(PATIENCE)
    faults = []

    def guard(route):
        if route.request.url.startswith(url):
            route.continue_()
        else:
            faults.append(f"request to {route.request.url}")
            route.abort()

    page.route("**/*", guard)
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    page.goto(url)
    page.wait_for_function(DRAWN)
    yield page
    page.close()
    assert faults == []


@contextlib.contextmanager
def serving(*arguments):
    """The address of `xletkf explore`, which must stay on loopback and print no warning."""
    start = "import sys, xletkf.cli; sys.exit(xletkf.cli.main())"
    command = [sys.executable, "-c", start, "explore", "--no-browser", *arguments]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    try:
        url = re.search(r"http://\S+", server.stdout.readline() or server.stderr.read())[0]
        sockets = psutil.Process(server.pid).net_connections()
        listening = [tuple(each.laddr) for each in sockets if each.status == psutil.CONN_LISTEN]
        assert listening == [("127.0.0.1", urlsplit(url).port)]
        yield url
        server.send_signal(signal.SIGINT)
        complaints = server.communicate(timeout=60)[1]
        assert not complaints, complaints
    finally:
        server.kill()
        server.communicate()


def wait_for_line(page, values):
    page.wait_for_function(SHOWS_LINE, arg=np.asarray(values).tolist())


def nudge(page, slider, key):
    page.locator(".bk-input-group", has_text=slider).get_by_role("slider").press(key)
