import numpy as np
import pytest
import xarray as xr
from numba.core import event

import xletkf as xl

START = xr.DataArray([1.0], dims="site")
RAIN = np.ones(5)


def decay(rate):
    return xl.ODE(lambda time, state, parameters: -rate * state, dt=0.01)


def test_a_tendency_is_compiled_once_for_each_value_that_it_refers_to():
    assert decay(1.0)(START, 0, 1).item() == pytest.approx(np.exp(-1))
    with event.install_recorder("numba:compile") as compilations:
        assert decay(1.0)(START, 0, 2).item() == pytest.approx(np.exp(-2))
    assert not compilations.buffer
    assert decay(3.0)(START, 0, 1).item() == pytest.approx(np.exp(-3))


def test_a_tendencys_error_is_raised_and_a_blow_up_is_not_taken_for_one(capfd):
    model = xl.ODE(lambda time, state, parameters: RAIN[int(time)] * state**2, dt=0.1)
    ensemble = xr.DataArray([[-1.0], [9.0]], dims=("member", "site"))
    assert np.isfinite(model(ensemble, 0, 4)).values.ravel().tolist() == [True, False]
    assert not np.isfinite(model(ensemble[1:], 0, 9)).any()
    with pytest.raises(IndexError) as caught:
        model(ensemble, 0, 9)
    assert caught.value.__notes__ == ["The tendency raised this at model time 5."]
    assert capfd.readouterr().err == ""
