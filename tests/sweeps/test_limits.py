from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401  It brings a second BLAS.
from threadpoolctl import threadpool_info, threadpool_limits

from xletkf.sweeps.limits import inside_a_sweep


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_gets_its_threads_back_when_the_first_run_is_not_the_last_to_end():
    first, second = inside_a_sweep(False), inside_a_sweep(False)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        before = blas_threads()
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert other.submit(blas_threads).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == before
