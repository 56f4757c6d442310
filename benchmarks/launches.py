"""What a fit asks of a GPU and of its host, measured without one.

Torch's CPU takes the device's route. The host's time is all that is outside Torch's operations and
the fused kernels, plus a cost for each launch, upload and wait. It needs what `make gpu-checks`
installs.
"""

from tests.gpu.counting import on_torch  # isort: skip

import argparse
import ctypes
import warnings
from unittest.mock import patch

import numpy as np
import torch

import nhc_accel
from benchmarks import populations
from benchmarks.common import header, row, timed
from nhc_accel.cli.checkup_cases import binary
from nhc_accel.rows import memory_plan

# Beside the time that Python and Torch's dispatcher take, which is measured.
SECONDS_FOR_EACH = {"launches": 5e-6, "uploads": 10e-6, "waits": 20e-6}
DEVICE_BYTES = 16 * 2**30


def counts(m, n):
    """In float32, and from a smaller draw with fresh noise where drawing all would take minutes."""
    if m * n * n <= 2**26:
        return populations.counts(m, n)[0].astype(np.float32)
    means, generator = populations.counts(populations.GROUPS, n)[0] / 2, np.random.default_rng(0)
    W = np.empty((m, n, n), np.float32)
    for r, network in enumerate(W):
        half = generator.random((n, n), np.float32) * means[r % populations.GROUPS]
        np.rint(half + half.T, out=network)
    return W


def correlations(m, n):
    return populations.correlations(m, n)[0].astype(np.float32)


CASES = [
    (counts, 1100, 30),
    (counts, 1000, 200),
    (counts, 3000, 100),
    (counts, 200, 2000),
    (counts, 100_000, 100),
    (correlations, 1000, 200),
    (binary, 40, 1000),
    (binary, 1000, 200),
    (binary, 3000, 100),
]


def one_thread_seconds(W):
    return timed(lambda: nhc_accel.fit(W, n_jobs=1))[0]


def keep_freed_memory():
    """A GPU library keeps a pool, so the time to hand arrays back to the system is no host work."""
    trim_threshold, most_mappings = -1, -4
    ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)
    ctypes.CDLL(None).mallopt(most_mappings, 0)


def host_seconds(ledger):
    return ledger["host seconds"] + sum(x * ledger[name] for name, x in SECONDS_FOR_EACH.items())


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("cases", nargs="*", type=int, help="positions in the table; default: all")
    chosen = options.parse_args().cases or range(len(CASES))
    keep_freed_memory()
    nhc_accel.warm_up()
    warnings.simplefilter("ignore")
    for make in dict.fromkeys(make for make, *_ in CASES):
        on_torch([make(600, 60)])
        nhc_accel.fit(make(600, 60))
    titles = ("launches", "waits", "bytes down / m^2", "GB moved", "one thread, s")
    header("the default", *titles, "host / one thread: input on the device", "on the host")
    for make, m, n in (CASES[k] for k in chosen):
        W = make(m, n)
        numpy_seconds = min(one_thread_seconds(W) for _ in range(1 + (W.size < 2**27)))
        # Otherwise the memory that earlier cases have kept would make the batches smaller.
        with patch.object(memory_plan, "free_bytes", lambda _: DEVICE_BYTES):
            there, uploaded = (on_torch([given])[1] for given in (torch.asarray(W), W))
        row(
            f"{'0/1' if make is binary else make.__name__} ({m}, {n})",
            there["launches"],
            there["waits"],
            f"{there['bytes down'] / m**2:.2f}",
            f"{there['bytes'] / 1e9:.1f}",
            f"{numpy_seconds:.2f}",
            *(f"{host_seconds(x) / numpy_seconds:.2f}" for x in (there, uploaded)),
        )


if __name__ == "__main__":
    main()
