import errno
import itertools
import os
import signal
import subprocess
import sys

import pytest

from xletkf.io import atomic

EARLIER = {"a": "old", "c": "old", "d": "old"}


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.fixture
def targets(tmp_path):
    for name, text in EARLIER.items():
        (tmp_path / name).write_text(text)
    return [tmp_path / name for name in "abcd"]


def write(targets):
    with atomic.replacing_all(targets) as partials:
        for partial in partials:
            partial.write_text("new")


def refuse(*paths):
    raise OSError(errno.EDQUOT, "Disk quota exceeded", *map(str, paths[:1]))


def before_call(monkeypatch, name, number, action):
    real, calls = getattr(os, name), itertools.count()

    def replacement(*arguments):
        if next(calls) == number:
            action(*arguments)
        return real(*arguments)

    monkeypatch.setattr(os, name, replacement)


@pytest.mark.parametrize("hard_links", [True, False])
@pytest.mark.parametrize("number", range(4))
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_any_failing_step_leaves_all_as_it_was(step, number, hard_links, targets, monkeypatch):
    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    before_call(monkeypatch, step, number, refuse)
    with pytest.raises(OSError, match="quota") as caught:
        write(targets)
    assert caught.value.filename == str(targets[number])
    assert contents(targets[0].parent) == EARLIER
    write(targets)
    assert contents(targets[0].parent) == dict.fromkeys("abcd", "new")


def test_a_full_disk_in_a_plain_write_names_the_target(targets):
    with pytest.raises(OSError, match="quota") as caught, atomic.replacing(targets[0]):
        refuse()
    assert caught.value.filename == str(targets[0])


def test_what_cannot_be_put_back_is_kept_and_named(targets, monkeypatch):
    for number in (1, 1):  # The second rename, and then the one that would undo the first.
        before_call(monkeypatch, "replace", number, refuse)
    with pytest.raises(OSError, match="earlier content is in") as caught:
        write(targets)
    (kept,) = targets[0].parent.glob("*.earlier")
    assert str(kept) in str(caught.value)
    assert kept.read_text() == "old"


def test_ctrl_c_waits_for_the_last_rename(targets, monkeypatch):
    before_call(monkeypatch, "replace", 2, lambda *_: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write(targets)
    finally:
        signal.signal(signal.SIGINT, before)
    assert contents(targets[0].parent) == dict.fromkeys("abcd", "new")


TERMINATED = """
import pathlib, runpy, signal, sys, threading
replacing_all = runpy.run_path(sys.argv[1])["replacing_all"]
written = threading.Event()

def write(names, then):
    with replacing_all([pathlib.Path(name) for name in names]) as partials:
        for partial in partials:
            partial.write_text("new")
        then()

threading.Thread(target=write, args=("cd", lambda: written.set() or signal.pause())).start()
written.wait()
write("ab", lambda: signal.raise_signal(signal.SIGTERM))
"""


def test_sigterm_removes_the_partial_files_of_all_threads_and_still_ends_the_process(targets):
    folder = targets[0].parent
    done = subprocess.run([sys.executable, "-c", TERMINATED, atomic.__file__], cwd=folder)
    assert done.returncode == -signal.SIGTERM
    assert contents(folder) == EARLIER
