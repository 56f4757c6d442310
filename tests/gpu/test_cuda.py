import ctypes
import re
from dataclasses import replace
from importlib.metadata import files

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nhc_accel import fit, simulation
from nhc_accel.backends import select_backend
from nhc_accel.kernels import equipped
from nhc_accel.kernels.gpu import cuda
from nhc_accel.kernels.gpu import verification as gpu
from tests import naive
from tests.gpu.cases import squares
from tests.gpu.fake_cupy import KernelError, fake_cupy


@pytest.fixture
def use_cupy(monkeypatch):
    def use(module):
        monkeypatch.setattr(cuda, "cupy", module)
        cuda._module.cache_clear()

    yield use
    cuda._module.cache_clear()


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_nvrtc_compiles_without_spills(use_cupy, architecture):
    for library in sorted(files("nvidia-cuda-nvrtc"), key=str):
        if re.fullmatch(r"libnvrtc(-builtins)?\.so\.[\d.]+", library.name):
            ctypes.CDLL(str(library.locate()), ctypes.RTLD_GLOBAL)
    from cupy.cuda import nvrtc

    use_cupy(type("Recorder", (), {"RawModule": dict}))
    given = cuda._module()
    program = nvrtc.createProgram(given["code"], "max_difference.cu", [], [])
    flags = [f"--gpu-architecture=sm_{architecture}", "--ptxas-options=-v"]
    nvrtc.compileProgram(program, [*given["options"], *flags])
    log = nvrtc.getProgramLog(program)
    print(log)
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
    usage = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log)
    assert usage == [("0", "0", "0")] * 2


@pytest.mark.parametrize("sanitizers", ["address,undefined", "thread"])
def test_the_kernel_matches_naive_under_sanitizers(use_cupy, tmp_path, sanitizers):
    use_cupy(fake_cupy(tmp_path, sanitizers))
    for S in squares():
        assert_array_equal(
            cuda.CudaKernels.max_difference(None, S), [naive.max_difference(s) for s in S]
        )


@pytest.mark.parametrize(
    ("sanitizers", "old", "new", "message"),
    [
        ("address", "k < n && ", "", "heap-buffer-overflow"),
        ("thread", "__syncthreads();", "", "data race"),
        (None, "out, int n) {\n    max", "out, long n) {\n    max", "was given f4.f4.i4"),
    ],
)
def test_the_shim_catches_planted_faults(use_cupy, tmp_path, sanitizers, old, new, message):
    use_cupy(fake_cupy(tmp_path, sanitizers, lambda source: source.replace(old, new, 1)))
    with pytest.raises(KernelError, match=message):
        cuda.CudaKernels.max_difference(None, np.ones((1, 17, 17), np.float32))


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    """NumPy takes the device route, with the CUDA kernel on offer."""
    backend = replace(select_backend(), on_host=False)
    monkeypatch.setattr("nhc_accel.fitting.api.choose_backend", lambda *_, **__: equipped(backend))
    monkeypatch.setattr(gpu, "offered_set", lambda backend: "cuda")
    monkeypatch.setattr(gpu, "_verified", {})


@pytest.fixture(scope="module")
def case():
    A = simulation.simulate(n=70, cluster_size=3).adjacency
    return A, fit(A).describe()


def test_a_whole_fit_through_the_kernel(use_cupy, as_if_on_a_gpu, tmp_path, case):
    use_cupy(fake_cupy(tmp_path, None))
    result = fit(case[0])
    assert (result.options["kernels"], result.describe()) == ("cuda", case[1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(" && k != column", "", "different result"), ("constexpr", "oops", "failed to compile")],
)
def test_a_faulty_kernel_warns_once_and_the_portable_one_serves(
    use_cupy, as_if_on_a_gpu, tmp_path, case, old, new, message
):
    use_cupy(fake_cupy(tmp_path, None, lambda source: source.replace(old, new, 1)))
    with pytest.warns(RuntimeWarning, match=message) as caught:
        result = fit(case[0])
    assert len(caught) == 1
    assert (result.options["kernels"], result.describe()) == ("portable", case[1])
