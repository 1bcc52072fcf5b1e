import os
import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
def test_the_tiles_for_other_processors_give_the_same_gradients(tmp_path):
    code = """if True:
        import sys, pytest
        from dstorm.kernels import compiler
        compiler.WIDE = not compiler.WIDE
        sys.exit(pytest.main(sys.argv[1:]))
    """
    test = (
        f"{ROOT}/tests/problem/test_gradients.py::test_fast_gradients_match_the_general_path[lenet]"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code, test], env=environment, check=True)
    assert list(tmp_path.rglob("lenet.run*.nbi"))


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    from numba.core import caching

    from dstorm.kernels.compiler import kernel

    def refuse(locator):
        raise PermissionError

    def is_even(number):
        return number % 2 == 0

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert kernel(is_even)(4)
