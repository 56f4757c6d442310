import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from nhc_accel import fit, simulation
from nhc_accel.support.processes import python_child
from tests.helpers import ROOT, run_python

SMALL_JOB = """
import json, sys, psutil
from nhc_accel import fit, simulation
A = simulation.simulate(n=80, cluster_size=6).adjacency
paths = [fit(A).paths for _ in range(int(sys.argv[1]))][-1]
print(json.dumps([paths, "numba" in sys.modules, [x.pid for x in psutil.Process().children()]]))
"""


@pytest.fixture
def empty_cache(tmp_path):
    return {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NHC_ACCEL_KERNELS": "auto"}


def test_a_first_small_job_compiles_nothing_and_gives_the_same_tree(empty_cache):
    paths, has_numba, children = json.loads(run_python("-c", SMALL_JOB, "1", env=empty_cache))
    assert paths == fit(simulation.simulate(n=80, cluster_size=6).adjacency).paths
    assert (has_numba, children) == (False, [])


def test_repeated_fits_compile_on_the_side_and_leave_nothing_running(empty_cache):
    children = json.loads(run_python("-c", SMALL_JOB, "4", env=empty_cache))[2]
    assert children
    assert not any(map(psutil.pid_exists, children))


def test_a_wait_for_the_compiler_is_announced_and_can_be_interrupted(empty_cache):
    script = (
        "import signal, nhc_accel; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "nhc_accel.warm_up()"
    )
    options = {"env": os.environ | empty_cache, "cwd": ROOT, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **options) as waiting:
        assert "compiling" in waiting.stderr.readline()
        while len(children := psutil.Process(waiting.pid).children()) < 2:
            time.sleep(0.05)
        time.sleep(0.2)
        waiting.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in waiting.stderr.read()
    assert not any(child.is_running() for child in children)


KERNEL = """
import numpy as np
from nhc_accel.kernels.compiling import kernel

@kernel
def first(values):
    return values[0]

print(first(np.full(1, 2.5)), first(np.full(1, 3, np.uint8)))
"""


@pytest.mark.parametrize("damage", ["swapped", "cut short"])
def test_a_spoilt_cache_is_rebuilt(tmp_path, empty_cache, damage):
    (tmp_path / "small.py").write_text(KERNEL)
    run_python(str(tmp_path / "small.py"), env=empty_cache)
    files = sorted(tmp_path.rglob("*.nbc"))
    one, other = (file.read_bytes() for file in files)
    for file, content in zip(files, (other, one), strict=True):
        file.write_bytes(content if damage == "swapped" else content[:100])
    assert run_python(str(tmp_path / "small.py"), env=empty_cache).split() == ["2.5", "3"]


def test_the_compiler_runs_nothing_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "random.py").write_text("raise SystemExit(3)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    assert subprocess.run(**python_child("-c", "import random, nhc_accel")).returncode == 0


ON_THE_SIDE = """
import psutil, sys
from nhc_accel.kernels import readiness
readiness.use_compiled(5)
print(*[child.pid for child in psutil.Process().children()], flush=True)
sys.stdin.read()
"""


def test_a_pool_starts_one_set_of_compilers_which_end_with_a_killed_parent(empty_cache):
    options = {"env": os.environ | empty_cache, "cwd": ROOT, "text": True}
    options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    pool = [subprocess.Popen([sys.executable, "-c", ON_THE_SIDE], **options) for _ in range(3)]
    compilers = [psutil.Process(int(x)) for each in pool for x in each.stdout.readline().split()]
    assert len(compilers) == 2
    # On Windows, a thread that waits on a pipe would hang the import of SciPy.
    if sys.platform == "linux":
        assert {os.readlink(f"/proc/{x.pid}/fd/0") for x in compilers} == {os.devnull}
    for each in pool:
        each.kill()
        each.communicate()
    running = psutil.wait_procs(compilers, timeout=8)[1]
    assert all(x.status() == psutil.STATUS_ZOMBIE for x in running)
