"""BLAS threads are withheld only from small work, and always given back."""

import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from gpusocp.backends.blas_threads import _libraries, blas_threads


def counts():
    ours = {library.filepath for library in _libraries()}
    return {info["num_threads"] for info in ThreadpoolController().info() if info["filepath"] in ours}


def test_nested_requests_and_errors_restore_the_caller_s_threads():
    if not _libraries():
        pytest.skip("threadpoolctl cannot control this BLAS")
    with threadpool_limits(2, user_api="blas"):
        callers = counts()  # a library built without threads stays at 1
        assert 2 in callers
        with pytest.raises(KeyError), blas_threads(0):
            assert counts() == {1}
            with blas_threads(1e12):
                assert counts() == callers
            assert counts() == {1}
            raise KeyError
        assert counts() == callers
