"""
A small power study
===================

How large must networks be before their clusters can be found? A sweep draws simulated populations
over a grid of settings, fits each with several methods, and scores them. This one is small enough
for a few seconds; a real study needs more replicates.
"""

# %%
# Run the grid
# ------------
# The paper's block model has four clusters, here of five networks each. ``workers=1`` uses one
# worker process. The results are read from the folder, so we take them before it is removed.
import tempfile

import matplotlib.pyplot as plt

import nhc_accel

grid = {
    "design": "sbm",
    "n": [20, 30, 45, 60, 90, 120],
    "cluster_size": 5,
    "method": ["trace-distance", "spike", "auto"],
    "replicates": 20,
    "seed": 0,
}
with tempfile.TemporaryDirectory() as folder:
    study = nhc_accel.sweep(grid, folder, workers=1)
    summary = study.summary()
    table = study.to_markdown("right_k", digits=2)

# %%
# Power curves
# ------------
# All three rules nearly always see more than one cluster from 45 nodes. Finding all four takes
# larger networks: the default (``auto``) and ``spike`` do so in every replicate at 120 nodes, and
# the published rule (``trace-distance``) in none of this grid.
print("Share of replicates with four clusters (standard error):")
print(table)

titles = {"power": "More than one cluster", "right_k": "Exactly four clusters"}
fig, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, (measure, title) in zip(axes, titles.items(), strict=True):
    for method, rows in summary.groupby("method"):
        ax.errorbar(rows["n"], rows[measure], rows[f"{measure}_se"], marker="o", label=method)
    ax.set(title=title, xlabel="nodes")
axes[0].set_ylabel("share of replicates ± standard error")
axes[0].legend()
plt.show()
