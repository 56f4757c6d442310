"""X X^T for a matrix X that is read a block of columns at a time."""

from collections.abc import Callable

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.backend import spans

_FEW_ROWS = 256
# Fixed, so that the order of summation, and so every bit, is the same for any thread count.
_PARTIAL_SUMS = 8


def row_strips(rows: int, backend: Backend) -> list[slice]:
    """Strips of a (rows, rows) matrix whose temporaries fit a task."""
    fitting = backend.work_bytes // (64 * rows)
    return spans(rows, min(fitting, _FEW_ROWS) if backend.on_host else fitting)


def gram(
    read: Callable[[slice], Array],
    shape: tuple[int, int],
    backend: Backend,
    *,
    from_file: bool = False,
    advance: Callable[[int], None] = lambda columns: None,
) -> Array:
    """Sum `read(columns) @ read(columns).T` over all columns. Costs rows^2 x columns flops."""
    rows, columns = shape
    few = rows <= _FEW_ROWS
    block_bytes = backend.block_bytes if few and not from_file else backend.work_bytes // 4
    blocks = spans(columns, block_bytes // (8 * rows))

    if few and backend.on_host:

        def partial_sum(share: slice) -> Array:
            total = backend.zeros((rows, rows))
            for span in blocks[share]:
                block = read(span)
                total += block @ block.T
                advance(span.stop - span.start)
            return total

        shares = spans(len(blocks), -(-len(blocks) // _PARTIAL_SUMS))
        first, *others = backend.map(partial_sum, shares)
        return sum(others, first)

    total = backend.zeros((rows, rows))
    strips = row_strips(rows, backend)
    for span in blocks:
        _add_upper(total, read(span), strips, backend)
        advance(span.stop - span.start)
    for strip in strips[:-1]:
        total[strip.stop :, strip] = total[strip, strip.stop :].T
    return total


def _add_upper(total: Array, block: Array, strips: list[slice], backend: Backend) -> None:
    def add(strip: slice) -> None:
        total[strip, strip.start :] += block[strip, :] @ block[strip.start :, :].T

    backend.map(add, strips)


def level_diagonal(products: Array, strength: float, backend: Backend) -> None:
    """Take a centred Gram matrix's diagonal to its mean, in place, and centre again.

    Centring puts 2 / g of the differences back; a `strength` of g / (g - 2) makes up for that.
    """
    xp = backend.xp
    size = products.shape[0]
    excess = (xp.linalg.diagonal(products) - xp.mean(xp.linalg.diagonal(products))) * strength
    add_to_diagonal(products, -excess, backend)
    products += excess[:, None] / size
    products += excess[None, :] / size


def add_to_diagonal(matrix: Array, values: Array, backend: Backend) -> None:
    for strip in spans(matrix.shape[0], _FEW_ROWS):
        matrix[strip, strip] += backend.eye(strip.stop - strip.start) * values[strip]
