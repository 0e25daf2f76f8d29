from threadpoolctl import threadpool_info, threadpool_limits

from diffdiff.linalg.threads import serial_blas


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_last_fit_to_end_lifts_the_limit():
    with threadpool_limits(2):
        before = threads()
        with serial_blas:
            with serial_blas:
                pass
            assert threads() <= {1}
        assert threads() == before
