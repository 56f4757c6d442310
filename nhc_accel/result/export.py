"""A tree as a SciPy linkage and as Newick."""

from collections.abc import Sequence

import numpy as np

from nhc_accel.trees.tree import Tree


def linkage(tree: Tree, heights: dict[str, float]) -> np.ndarray:
    count = tree[""].size
    rows: list[tuple[int, int, float, int]] = []
    number: dict[str, int] = {}
    for path in sorted(tree, key=heights.__getitem__):
        node = tree[path]
        if node.is_leaf:
            # Pairing off, not chaining, keeps SciPy's recursive dendrogram shallow.
            groups = [(int(member), 1) for member in node.members]
            while len(groups) > 1:
                merged = []
                for (left, a), (right, b) in zip(groups[::2], groups[1::2], strict=False):
                    merged.append((count + len(rows), a + b))
                    rows.append((left, right, 0.0, a + b))
                groups = merged + groups[2 * len(merged) :]
            number[path] = groups[0][0]
        else:
            number[path] = count + len(rows)
            rows.append((number[path + "0"], number[path + "1"], heights[path], node.size))
    return np.array(rows, np.float64).reshape(-1, 4)


def newick(tree: Tree, heights: dict[str, float], names: Sequence[str]) -> str:
    def quoted(text: str) -> str:
        return "'" + text.replace("'", "''") + "'"

    texts: dict[str, str] = {}
    for path in sorted(tree, reverse=True):
        if tree[path].is_leaf:
            parts = [f"{quoted(names[member])}:0" for member in tree[path].members]
        else:
            parts = [texts.pop(path + "0"), texts.pop(path + "1")]
        label = f"{quoted(path)}:{heights[path[:-1]] - heights[path]:.9g}" if path else ""
        texts[path] = f"({','.join(parts)}){label}"
    return texts[""] + ";"
