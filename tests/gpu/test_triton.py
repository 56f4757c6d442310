import subprocess
from types import SimpleNamespace

import pytest
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from nhc_accel.kernels.gpu import triton as kernel
from nhc_accel.kernels.gpu import verification as gpu
from tests.helpers import run_python


@pytest.mark.parametrize("architecture", [75, 80, 90])
@pytest.mark.parametrize("element", ["fp32", "fp64"])
def test_compiles_ahead_of_time_without_spills(architecture, element, tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    signature = {"square": f"*{element}", "out": f"*{element}", "n": "i32", "TILE": "constexpr"}
    compiled = triton.compile(
        ASTSource(kernel.max_difference_kernel, signature, {"TILE": kernel.TILE}),
        target=GPUTarget("cuda", architecture, 32),
        options=dict(kernel.OPTIONS),
    )
    (tmp_path / "kernel.cubin").write_bytes(compiled.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", "kernel.cubin"]
    usage = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    print(usage)
    assert " STACK:0 " in usage
    assert ".NaN" not in compiled.asm["ptx"]


def test_the_interpreter_matches_naive():
    script = """
import numpy as np, torch
from nhc_accel.kernels.gpu.triton import TritonKernels
from tests import naive
from tests.gpu.cases import squares
for S in squares():
    found = TritonKernels.max_difference(None, torch.asarray(S)).numpy()
    print(np.array_equal(found, [naive.max_difference(s) for s in S]))
"""
    assert run_python("-c", script, env={"TRITON_INTERPRET": "1"}).split() == ["True"] * 8


def test_when_triton_is_offered(monkeypatch):
    def offered(**changes):
        usual = {"name": "torch", "tuned": True, "on_cuda": True, "has_float64": True}
        return gpu.offered_set(SimpleNamespace(**usual | changes))

    assert (offered(), offered(name="cupy")) == ("triton", "cuda")
    assert offered(has_float64=False) is offered(on_cuda=False) is None
    monkeypatch.setattr(gpu.importlib.util, "find_spec", lambda name: None)
    assert offered() is None
