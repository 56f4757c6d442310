"""Changes to a square matrix's diagonal, in place."""

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.backend import spans

_STRIP_ROWS = 256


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
    for strip in spans(matrix.shape[0], _STRIP_ROWS):
        matrix[strip, strip] += backend.eye(strip.stop - strip.start) * values[strip]
