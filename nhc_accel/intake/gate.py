"""The input gate: checks values and hands out clean batches on the device."""

from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.intake import preparation as prepare
from nhc_accel.intake.findings import Findings
from nhc_accel.intake.preparation import AS_GIVEN, BINARY, ROOTS, SCALED, UnfitError
from nhc_accel.intake.raw import RawInput

ROUNDING = 1e-6
"""Relative gap between W[i, j] and W[j, i] that still counts as symmetric."""


def is_asymmetric(weights: Array, xp: Any = np) -> Array:
    """Mask of the entries of real (..., n, n) `weights` that differ from their mirror image."""
    size = abs(weights)
    # The last term forgives noise around zero, as in a correlation matrix.
    largest = xp.max(size, axis=(-2, -1), keepdims=True)
    return abs(weights - weights.mT) > ROUNDING * (size + size.mT + largest)


def refuse_entries(
    raw: RawInput,
    r: int,
    matrix: np.ndarray,
    mask: np.ndarray,
    complaint: str,
    *,
    sound: bool = False,
) -> None:
    """Raise for the first entry of network r that `mask` marks, if any. A `sound` one is unfit."""
    if mask.any():
        i, j = (int(k) for k in np.unravel_index(mask.argmax(), mask.shape))
        value = "NaN" if np.isnan(matrix[i, j]) else f"{matrix[i, j]:.9g}"
        complaint = complaint.replace("{mirror}", f"[{j}, {i}] is {matrix[j, i]:.9g}")
        raise (UnfitError if sound else ValueError)(
            f"{raw.label(r)}, {raw.entry(i, j)} is {value}{complaint}"
        )


NOT_FINITE = ". Every entry must be finite: replace it, with 0 for no edge."
NEGATIVE = (
    '. Negative weights need a rule: pass negative="drop" or "absolute" to binarize or '
    "rank_transform (--negative on the command line)."
)
_NEGATIVE_ROOT = (
    ", but square roots of the weights are needed here: by NBS, or because the fitted networks "
    "had no negative weight. Leave out the smoother, or fit networks of the same kind."
)
_NOT_BINARY = (
    ", but this method needs 0/1 networks. Threshold the weights with binarize(W, quantile=0.7) "
    "(--quantile 0.7 on the command line), or fit them as they are with the default rule or "
    'stop="robust".'
)
_NOT_SYMMETRIC = (
    " but {mirror}, and networks must be symmetric. For directed weights, the default rule, "
    "binarize and rank_transform (--quantile, --rank) add the two directions; for 0/1 networks, "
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
    """Batches of packed triangles with a zero diagonal, in the preparation's stored type."""

    def __init__(
        self, raw: RawInput, backend: Backend, preparation: str = BINARY, *, summarise: bool = False
    ) -> None:
        self._summarise = summarise
        self._summaries: dict[int, Array] = {}
        self.raw, self.preparation = raw, preparation
        self._looped: set[int] = set()
        self._directed = False
        self._all_ranks = preparation == AS_GIVEN
        self.on_device = raw.is_on_device(backend)
        if self.on_device and preparation not in SCALED:
            retry_smaller(self._check_on_device, backend)

    def load(self, span: slice, backend: Backend) -> Array:
        """One batch. Host data is checked on the host and uploaded once; 0/1 data as bytes."""
        return backend.asarray(self.checked(span, backend))

    def checked(self, span: slice, backend: Backend) -> Array:
        """One batch, where the input lies."""
        if self.on_device:
            matrices = self.raw.device_batch(span, backend)
        else:
            matrices, backend = self.raw.host_batch(span), backend.host
        if self.preparation in SCALED:
            return self._scaled(span, matrices, backend)
        xp, binary = backend.xp, self.preparation == BINARY
        if self.on_device:
            batch = self._without_loops(matrices, backend)
            packed = backend.kernels.pack(
                xp.astype(batch, xp.uint8) if binary else (batch + batch.mT) / 2
            )
        elif (packed := backend.kernels.pack_simple(matrices)) is None:
            clean = np.empty(matrices.shape, np.uint8 if binary else np.float64)
            for offset, matrix in enumerate(matrices):
                clean[offset] = self._cleaned(span.start + offset, matrix)
            packed = backend.kernels.pack(clean)
        if binary:
            return self._summarised(span, packed, backend)
        packed = self._summarised(span, xp.astype(packed, backend.real, copy=False), backend)
        if self._all_ranks and not to_host(xp.all(prepare.are_ranks(packed, backend))):
            self._all_ranks = False
        return packed

    def findings(self) -> Findings:
        summaries = np.zeros((3, self.raw.m if self._summarise else 0))
        for start, batch in self._summaries.items():
            summaries[:, start : start + batch.shape[1]] = to_host(batch)
        return Findings(self.preparation, self._looped, self._directed, self._all_ranks, summaries)

    def finish(self) -> list[str]:
        return self.findings().notes(self.raw)

    def _summarised(self, span: slice, packed: Array, backend: Backend) -> Array:
        """Keeps these networks' density, total weight and isolated nodes, and returns them."""
        if self._summarise:
            xp, n, binary = backend.xp, self.raw.n, self.preparation == BINARY
            strengths = backend.kernels.degrees(packed if binary else xp.abs(packed))
            total = xp.sum(strengths, axis=1) / 2
            edges = total if binary else xp.astype(xp.count_nonzero(packed, axis=1), total.dtype)
            isolated = xp.sum(xp.astype(strengths == 0, total.dtype), axis=1)
            self._summaries[span.start] = xp.stack([edges / (n * (n - 1) / 2), total, isolated])
        return packed

    def _scaled(self, span: slice, matrices: Array, backend: Backend) -> Array:
        xp, n = backend.xp, self.raw.n
        matrices = xp.astype(matrices, backend.real, copy=False)
        upper, lower = backend.kernels.pack(matrices), backend.kernels.pack(matrices.mT)
        diagonal, upper, lower = upper[:, -n:], upper[:, :-n], lower[:, :-n]
        with np.errstate(invalid="ignore"):
            pairs = upper / 2 + lower / 2
            low, high = xp.min(xp.minimum(upper, lower), axis=1), xp.max(pairs, axis=1)
            skew = xp.max(xp.abs(upper - pairs), axis=1) > ROUNDING * xp.maximum(high, -low)
        # A correlation matrix's diagonal is no loop, so only counts are warned of.
        looped = xp.any(xp.isfinite(diagonal) & (diagonal != 0), axis=1) & (low >= 0)
        faulty = ~(xp.isfinite(low) & xp.isfinite(high))
        if self.preparation == ROOTS:
            faulty = faulty | (low < 0)
        faulty, looped, skew = to_host(xp.stack([faulty, looped, skew]))
        if faulty.any():
            r = span.start + int(faulty.argmax())
            self._cleaned(r, self.raw.host_batch(slice(r, r + 1))[0])
        self._looped.update((span.start + np.flatnonzero(looped)).tolist())
        if skew.any():
            self._directed = True
        packed = xp.concat([pairs, backend.zeros((pairs.shape[0], n))], axis=1)
        scaled = prepare.scaled(self._summarised(span, packed, backend), self.preparation, backend)
        return xp.astype(scaled, xp.float32)

    def _cleaned(self, r: int, original: np.ndarray) -> np.ndarray:
        matrix = original.astype(np.float64)

        def refuse(mask: np.ndarray, complaint: str) -> None:
            refuse_entries(self.raw, r, matrix, mask, complaint, sound=complaint != NOT_FINITE)

        # NaN or infinity there is how tools say that a node has no correlation with itself.
        if np.nan_to_num(matrix.diagonal(), posinf=0, neginf=0).any():
            self._looped.add(r)
        np.fill_diagonal(matrix, 0)
        refuse(~np.isfinite(matrix), NOT_FINITE)
        if self.preparation == BINARY:
            refuse((matrix != 0) & (matrix != 1), _NOT_BINARY)
            refuse(matrix != matrix.T, _NOT_SYMMETRIC)
            return matrix
        refuse(matrix < 0, _NEGATIVE_ROOT if self.preparation == ROOTS else NEGATIVE)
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
            if self.preparation == BINARY:
                faults = ((batch != 0) & (batch != 1)) | (batch != batch.mT)
            else:
                with np.errstate(invalid="ignore"):
                    faults = (batch < 0) | is_asymmetric(batch, xp) | ~xp.isfinite(batch)
            looped = xp.isfinite(given) & (given != batch)
            flags.append(xp.stack([xp.any(faults, axis=(1, 2)), xp.any(looped, axis=(1, 2))]))
        faulty, looped = to_host(xp.concat(flags, axis=1))
        self._looped.update(np.flatnonzero(looped).tolist())
        for r in np.flatnonzero(faulty).tolist():
            self._cleaned(r, raw.host_batch(slice(r, r + 1))[0])
