import operator

import dask
import dask.array as da
import numpy as np
import pytest

from xletkf.core.graphs import read_again


@pytest.mark.parametrize("fusing", [None, False])
def test_tasks_written_as_tuples_run_again_and_data_is_shared(fusing):
    reads = []

    def read(values):
        reads.append(1)
        return values

    graph = {
        "data": np.arange(3.0),
        "read": (read, "data"),
        "alias": "read",
        ("old", 0): (operator.neg, (sum, ["alias", "read"])),
    }
    array = da.Array(graph, "old", ((3,),), float)
    with dask.config.set({"optimization.fuse.active": fusing}):
        again = read_again(array)
        np.testing.assert_array_equal(dask.compute(array, again), [[0, -2, -4]] * 2)
    assert len(reads) == 2
    assert sum(isinstance(key, str) and key.startswith("data") for key in again.dask) == 1
