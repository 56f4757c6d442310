"""The input gate: checks values and hands out clean batches on the device."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.intake.networks import InputWarning
from nhc_accel.intake.raw import RawInput

ROUNDING = 1e-6
"""Relative gap between W[i, j] and W[j, i] that still counts as symmetric."""


def is_asymmetric(weights: Array, xp: Any = np) -> Array:
    """Mask of the entries of real (..., n, n) `weights` that differ from their mirror image."""
    size = abs(weights)
    # The second term forgives noise around zero, as in a correlation matrix.
    largest = xp.max(size, axis=(-2, -1), keepdims=True)
    return abs(weights - weights.mT) > ROUNDING * (size + size.mT) + 1e-12 * largest


def warn(message: str) -> None:
    """Warn about the input, at the line of the user's code that called into the package."""
    package = str(Path(__file__).parents[1])
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def refuse_entries(
    raw: RawInput, r: int, matrix: np.ndarray, mask: np.ndarray, complaint: str
) -> None:
    """Raise for the first entry of network r that `mask` marks, if any."""
    if mask.any():
        i, j = (int(k) for k in np.unravel_index(mask.argmax(), mask.shape))
        value = "NaN" if np.isnan(matrix[i, j]) else f"{matrix[i, j]:.9g}"
        complaint = complaint.replace("{mirror}", f"[{j}, {i}] is {matrix[j, i]:.9g}")
        raise ValueError(f"{raw.label(r)}, {raw.entry(i, j)} is {value}{complaint}")


NOT_FINITE = ". Every entry must be finite: replace it, with 0 for no edge."
NEGATIVE = (
    '. Negative weights need a rule: pass negative="drop" or "absolute" to binarize or '
    "rank_transform (--negative on the command line)."
)
_NOT_BINARY = (
    ", but this method needs 0/1 networks. Threshold the weights with binarize(W, quantile=0.7) "
    '(--quantile 0.7 on the command line), or fit them as they are with stop="robust" '
    "(--stop robust --rank)."
)
_NOT_SYMMETRIC = (
    " but {mirror}, and networks must be symmetric. For directed weights, binarize and "
    "rank_transform (--quantile, --rank) add the two directions; for 0/1 networks, "
    "np.maximum(A, A.mT) (--threshold 0) keeps an edge in either."
)


def checked_distances(given: Array, backend: Backend, *, size: int | None = None) -> Array:
    """A copy of a user's distance matrix, on the back end."""
    xp = backend.xp
    distances = xp.astype(backend.asarray(given), backend.real)
    shape = tuple(distances.shape)
    if not shape or shape != (size or max(1, shape[0]),) * 2:
        raise ValueError(
            "The distances must be a square matrix with a row for each network, as from "
            f"pairwise_distances; got shape {shape}."
        )
    with np.errstate(invalid="ignore"):
        faults = ~xp.isfinite(distances) | (distances < 0) | is_asymmetric(distances, xp)
    if to_host(xp.any(faults)):
        r, s = np.argwhere(to_host(faults))[0]
        host = to_host(distances)
        raise ValueError(
            f"D[{r}, {s}] is {host[r, s]} and D[{s}, {r}] is {host[s, r]}. Distances must be "
            "finite, non-negative and symmetric, as from pairwise_distances."
        )
    return distances


class Gate:
    """Batches of packed triangles with a zero diagonal: uint8, or floats if `weighted`."""

    def __init__(self, raw: RawInput, backend: Backend, *, weighted: bool = False) -> None:
        self.raw, self.weighted = raw, weighted
        self._looped: set[int] = set()
        self._on_device = raw.is_on_device(backend)
        if self._on_device:
            retry_smaller(self._check_on_device, backend)

    def load(self, span: slice, backend: Backend) -> Array:
        """One batch. Host data is checked here and uploaded once; 0/1 data as bytes."""
        xp = backend.xp
        if self._on_device:
            batch = self._without_loops(self.raw.device_batch(span, backend), backend)
            batch = (batch + batch.mT) / 2 if self.weighted else xp.astype(batch, xp.uint8)
            return backend.kernels.pack(batch)
        matrices = self.raw.host_batch(span)
        packed = backend.host.kernels.pack_simple(matrices)
        if packed is None:
            clean = np.empty(matrices.shape, np.float64 if self.weighted else np.uint8)
            for offset, matrix in enumerate(matrices):
                clean[offset] = self._cleaned(span.start + offset, matrix)
            packed = backend.host.kernels.pack(clean)
        return backend.asarray(packed, backend.real if self.weighted else None)

    def finish(self) -> list[str]:
        """Warn, once each, about what was ignored or filled in, and return those notes."""
        notes = list(self.raw.new_notes)
        if self._looped:
            first = self.raw.label(min(self._looped))
            notes.append(
                f"Self-loops were ignored in {len(self._looped)} of {self.raw.m} networks "
                f"(first: {first}). Zero the diagonal to silence this."
            )
        for note in notes:
            warn(note)
        return notes

    def _cleaned(self, r: int, original: np.ndarray) -> np.ndarray:
        matrix = original.astype(np.float64)

        def refuse(mask: np.ndarray, complaint: str) -> None:
            refuse_entries(self.raw, r, matrix, mask, complaint)

        refuse(~np.isfinite(matrix), NOT_FINITE)
        if matrix.diagonal().any():
            self._looped.add(r)
            np.fill_diagonal(matrix, 0)
        if not self.weighted:
            refuse((matrix != 0) & (matrix != 1), _NOT_BINARY)
            refuse(matrix != matrix.T, _NOT_SYMMETRIC)
            return matrix
        refuse(matrix < 0, NEGATIVE)
        refuse(matrix > 1e100, ", too large to square. Rescale the weights, or use rank_transform.")
        refuse(is_asymmetric(matrix), _NOT_SYMMETRIC)
        return np.abs(matrix + matrix.T) / 2

    def _without_loops(self, batch: Array, backend: Backend) -> Array:
        xp = backend.xp
        values = xp.astype(batch, backend.real, copy=False)
        return xp.where(backend.eye(self.raw.n, xp.bool), backend.zeros(()), values)

    def _check_on_device(self, backend: Backend) -> None:
        """Flag every network where it lies, with one wait; only a faulty one is downloaded."""
        xp, raw = backend.xp, self.raw
        flags = []
        for span in spans(raw.m, backend.work_bytes // (64 * raw.n**2)):
            given = xp.astype(raw.device_batch(span, backend), backend.real, copy=False)
            batch = self._without_loops(given, backend)
            if self.weighted:
                faults = (batch < 0) | is_asymmetric(batch, xp)
            else:
                faults = ((batch != 0) & (batch != 1)) | (batch != batch.mT)
            faulty = xp.any(faults | ~xp.isfinite(given), axis=(1, 2))
            flags.append(xp.stack([faulty, xp.any(given != batch, axis=(1, 2))]))
        faulty, looped = to_host(xp.concat(flags, axis=1))
        self._looped.update(np.flatnonzero(looped).tolist())
        for r in np.flatnonzero(faulty).tolist():
            self._cleaned(r, raw.host_batch(slice(r, r + 1))[0])
