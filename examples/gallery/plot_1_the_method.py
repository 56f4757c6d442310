"""
The published method, step by step
==================================

NHC-TST (Chen, Josephs, Kolaczyk and Lin) smooths each network, splits the population in two by
the distances between them, and tests the split. Here each step is run by hand, and then all at
once. The networks are simulated from the paper's graphon design: four clusters, in two pairs.
"""

# %%
# Smooth
# ------
# Neighbourhood smoothing turns each 0/1 matrix into an estimate of its link probabilities.
import matplotlib.pyplot as plt
import numpy as np

import nhc_accel

truth = nhc_accel.simulation.simulate("graphon", n=150, cluster_size=10, random_state=0)
A = truth.adjacency
P = nhc_accel.nbs(A)

order = np.argsort(P[0].sum(axis=1))
fig, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for ax, matrix, title in zip(axes, (A[0], P[0]), ("One network", "Smoothed"), strict=True):
    fig.colorbar(ax.imshow(matrix[np.ix_(order, order)]))
    ax.set(title=title, xlabel="node, by smoothed degree")

# %%
# Split
# -----
# The signs of one eigenvector of the distance matrix divide the networks in two.
D = nhc_accel.pairwise_distances(P)
side = nhc_accel.bipartition(D)
for branch in (0, 1):
    print(f"Branch {branch} holds the true clusters", np.unique(truth.labels[side == branch]))

# %%
# Test
# ----
# The two branches differ, and two halves of one true cluster do not. This p-value is meant for
# groups fixed in advance, so the first is only an illustration. For the groups that it finds,
# ``fit(stop="trace")`` uses the paper's more conservative scale.
between = nhc_accel.two_sample_test(A[side == 0], A[side == 1])
within = nhc_accel.two_sample_test(A[:5], A[5:10])
for name, test in {"The branches": between, "Halves of one cluster": within}.items():
    print(f"{name}: statistic {test.statistic:.1f}, p = {test.p_value:.3f}")

# %%
# Repeat
# ------
# ``stop="trace"`` splits each branch again until the test no longer rejects. It finds all four
# clusters, and their two pairs.
result = nhc_accel.fit(A, stop="trace")
print(result)
print(f"Adjusted Rand index: {nhc_accel.metrics.ari(truth.labels, result.labels):.2f}")

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
nhc_accel.plots.plot_tree(result, ax=left)
nhc_accel.plots.plot_distances(result, ax=right)
plt.show()
