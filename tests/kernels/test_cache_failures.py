"""Numba's cache is reached through a private attribute, so these fail if numba moves it."""

import errno
import os

import numba
import pytest

from xletkf.kernels import jit

COMPILERS = {
    "entry": jit.entry,
    "callback": lambda function: jit.callback(function, "f8(f8)", cache=True).ctypes,
}


def doubling():
    def double(x):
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
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert COMPILERS[kind](doubling())(2.0) == 4


def test_without_that_attribute_a_kernel_is_left_as_numba_made_it():
    assert jit._cached(lambda **_: lambda function: function, doubling())(2) == 4
