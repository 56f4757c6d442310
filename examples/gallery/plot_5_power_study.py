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
# worker process. The rows are kept in the folder, so a sweep that is stopped goes on from there.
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
folder = tempfile.TemporaryDirectory()
study = nhc_accel.sweep(grid, folder.name, workers=1)

# %%
# Power curves
# ------------
# All three rules nearly always see more than one cluster from 45 nodes. Finding all four takes
# larger networks: the default (``auto``) and ``spike`` do so in every replicate at 120 nodes, and
# the published rule (``trace-distance``) in none of this grid.
print("Share of replicates with four clusters:")
print(study.summary().pivot_table("right_k", "n", "method"))

names = {"n": "nodes", "power": "share split at all", "right_k": "share with four"}
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
nhc_accel.plot_sweep(study, "power", names=names, ax=left)
nhc_accel.plot_sweep(study, "right_k", names=names, ax=right)
plt.show()

folder.cleanup()
