"""Compiling the kernels: for other processors, without a cache, and ahead of their use."""

import os
import subprocess
import sys

import pytest
import torch
from support import ROOT, call

import dstorm
from dstorm.kernels import warming


@pytest.mark.slow
def test_the_tiles_for_other_processors_give_the_same_gradients(tmp_path):
    code = """if True:
        import sys, pytest
        from dstorm.kernels import compiler
        compiler.WIDE = not compiler.WIDE
        sys.exit(pytest.main(sys.argv[1:]))
    """
    file = ROOT / "tests/problem/gradients/test_fast_paths.py"
    test = f"{file}::test_fast_gradients_match_the_autograd_path[lenet]"
    # Optimising the code would take most of the time, and the tiles do not depend on it.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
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


@pytest.mark.slow
@pytest.mark.xdist_group("kernels")
def test_warming_loads_what_a_run_calls_and_compiles_nothing(tmp_path):
    data = [(torch.randn(9, 40), torch.arange(9) % 2)] * 3
    settings = {"graph": {"kind": "ring", "agents": 3}, "iterations": 1, "progress": False}
    dstorm.train(
        torch.nn.Linear(40, 2), data, method={"kind": "dsgt", "step": 1, "batch": 4}, **settings
    )
    assert all(one.signatures == [wanted] for one, wanted in warming.SIGNATURES.items())
    code = (
        "from dstorm.kernels import warming as w; w.load_cached();"
        " print([len(one.signatures) for one in w.SIGNATURES], w.announcer.said)"
    )
    assert "[1, 1] False" in call(sys.executable, "-c", code)
    assert "[0, 0] False" in call(
        sys.executable, "-c", code, env={"NUMBA_CACHE_DIR": str(tmp_path)}
    )
