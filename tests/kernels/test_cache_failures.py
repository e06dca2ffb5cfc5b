"""Numba's cache is reached through a private attribute, so these fail if numba moves it."""

import errno
import os
import signal

import numba
import pytest

from xletkf.kernels import jit


def entry(function):
    """A kernel is found again by its name."""
    globals()[function.__name__] = kernel = jit.entry(function)
    return kernel


COMPILERS = {
    "entry": entry,
    "callback": lambda function: jit.callback(function, "f8(f8)", cache=True).ctypes,
}


def doubling():
    def double(x) -> "float":
        return 2 * x

    return double


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("kind", COMPILERS)
def test_a_full_disk_costs_only_the_caching(kind, monkeypatch):
    refused = []

    def full(*paths):
        refused.append(paths)
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(os, "replace", full)
    assert COMPILERS[kind](doubling())(2.0) == 4
    assert refused


@pytest.mark.parametrize("kind", COMPILERS)
def test_so_does_a_damaged_file(kind, tmp_path):
    COMPILERS[kind](doubling())(2.0)
    assert [index.write_bytes(b"") for index in tmp_path.rglob("*.nbi")]
    assert COMPILERS[kind](doubling())(2.0) == 4


def test_without_that_attribute_a_kernel_is_left_as_numba_made_it():
    assert jit._cached(lambda **_: lambda function: function, doubling())(2) == 4


def halve(x) -> "float":
    return x / 2


def maybe_halve(x, wanted) -> "float":
    return halve(x) if wanted else x


def test_a_callee_is_compiled_when_it_is_reached_and_its_failure_is_raised(monkeypatch):
    monkeypatch.setitem(globals(), "halve", jit.inner(halve))
    kernel = entry(maybe_halve)
    assert kernel(3.0, False) == 3
    assert not halve.for_kernels.signatures
    with monkeypatch.context() as patch:
        patch.setattr(halve.for_kernels, "compile", lambda _: signal.default_int_handler(0, None))
        with pytest.raises(KeyboardInterrupt):
            kernel(3.0, True)
    assert kernel(3.0, True) == 1.5
