import numpy as np


def squares(sizes=(3, 17, 64, 65, 131)):
    """Batches of S around the tile size: whole numbers to each type's limit, reals, a view."""
    generator = np.random.default_rng(0)
    for n in sizes:
        yield generator.integers(2**24 + 1, size=(2, n, n)).astype(np.float32)
    n = sizes[-1] // 2 + 2
    yield generator.integers(2**53, size=(2, n, n)).astype(np.float64)
    yield generator.normal(size=(1, n, n))
    yield generator.random((1, 9, 9), np.float32).mT
