import ast
import inspect
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import typeof

from tsiwarp._core import ahead, intrinsics, jit, kernels
from tsiwarp._space.mesh import building_kernels
from tsiwarp._space.mesh import kernels as graph_kernels


def doubled(x):
    return 2 * x


@jit.kernel
def extremes(a, b):
    return intrinsics.min(a, b), intrinsics.max(a, b)


@jit.kernel
def too_much(size):
    values = intrinsics.scratch(np.float32, size, 2)
    return values.ctypes.data


def test_a_first_run_gives_the_bits_of_later_ones(folder, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run = partial(subprocess.run, env=environment, capture_output=True, text=True, check=True)
    command = sys.executable, "-m", "tsiwarp", "reconstruct", folder, "--t", "2.3", "-o"
    said = [run([*command, tmp_path / name]).stderr for name in ("first.npy", "later.npy")]
    assert [text.count("Compiling") for text in said] == [1, 0]
    assert (tmp_path / "first.npy").read_bytes() == (tmp_path / "later.npy").read_bytes()


@pytest.mark.parametrize("kind", ["picture", "doubles", "mesh", "fit"])
def test_what_is_compiled_ahead_is_called(kind, ok, folder, still, root, monkeypatch):
    np.save("lines.npy", np.stack([still(t)[0] / 7 for t in range(3)]))
    works, called = [], set()

    def recorded(kernel, *arguments):
        called.add((kernel, tuple(map(typeof, arguments))))
        kernel(*arguments)

    def watch(work, real=ahead.compiling):
        works.extend(ahead.calls(work))
        for kernel, _ in works:
            monkeypatch.setattr(inspect.getmodule(kernel.py_func), kernel.__name__, partial(recorded, kernel))
        monkeypatch.setattr(ahead, "calls", lambda _: [])
        return real(work)

    monkeypatch.setattr(ahead, "compiling", watch)
    lines = {
        "picture": f"reconstruct {folder} --t 1.5",
        "doubles": "upsample lines.npy --factor 2 -o slow.npy",
        "mesh": f"reconstruct {root}/data/forward_step --field p --t 0.5",
        "fit": f"fit {folder} -o model.safetensors",
    }
    ok(lines[kind])
    assert works and set(works) <= called


def test_a_kernel_saved_under_the_name_of_another_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    first = jit.kernel(doubled)
    assert (first(1), first(0.25)) == (2, 0.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert jit.kernel(doubled)(0.75) == 1.5


@pytest.mark.parametrize("module", [kernels, graph_kernels, building_kernels])
def test_all_scratch_is_released(module):
    for function in ast.parse(inspect.getsource(module)).body:
        calls = [node for node in ast.walk(function) if isinstance(node, ast.Call)]
        made = [call for call in calls if ast.unparse(call.func) == "scratch"]
        freed = {ast.unparse(x) for call in calls if ast.unparse(call.func) == "release" for x in call.args}
        assert len(made) == len(freed), function.name


def test_scratch_beyond_the_memory_is_an_error():
    with pytest.raises(MemoryError):
        too_much(2**58)


@given(
    st.tuples(st.floats(allow_nan=False), st.floats(allow_nan=False)) | st.tuples(*[st.integers(-9, 9)] * 2)
)
def test_min_and_max_are_pythons(pair):
    assert extremes(*pair) == (min(pair), max(pair))
