"""
Subtypes across sites
=====================

When scans are pooled, the strongest pattern is often the scanner. This simulated study has 90
people at three sites, a subtype that nobody recorded, and connections that weaken with age. We
take the sites out, find the subtype, and test the effect of age.
"""

# %%
# The study
# ---------
# Each site has its own gain on every connection. The subtype has weak links among regions 0 to 9,
# and the links among regions 20 to 25 fade with age.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nhc_accel

random = np.random.default_rng(0)
site = np.repeat([0, 1, 2], 30)
subtype = random.random(90) < 0.4
age = random.uniform(20, 80, 90)
table = pd.DataFrame({"site": np.array(["north", "south", "west"])[site], "age": age})

expected = random.gamma(4, 20, (30, 30)) * random.lognormal(0, 0.15, (90, 30, 30))
expected *= random.lognormal(0, 0.4, (3, 30, 30))[site]
expected[subtype, :10, :10] *= 0.5
expected[:, 20:26, 20:26] *= np.exp(-0.01 * (age - 50))[:, None, None]
upper = np.triu(random.poisson(expected), 1)
scans = upper + upper.transpose(0, 2, 1)

# %%
# The clusters are the sites
# --------------------------
# ``explain`` checks the clusters against the table of subjects.
plain = nhc_accel.fit(scans)
print(plain.explain(table))

# %%
# Take the sites out
# ------------------
# With ``adjust=`` the sites mix, and the two clusters are the people with and without the subtype.
adjusted = nhc_accel.fit(scans, metadata=table, adjust=["site"])
print(adjusted)
print("Adjusted Rand index with the subtype:", nhc_accel.metrics.ari(subtype, adjusted.labels))

fig, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
nhc_accel.plots.plot_map(plain, table["site"], ax=axes[0]).set_title("As pooled")
nhc_accel.plots.plot_map(adjusted, table["site"], ax=axes[1]).set_title("Adjusted for site")
nhc_accel.plots.plot_difference(adjusted, ax=axes[2])

# %%
# Which connections change with age?
# ----------------------------------
# Age was known beforehand, so ``compare`` can test it, as it could not test the clusters. It finds
# the 15 links among regions 20 to 25.
found = nhc_accel.compare(scans, by="age", metadata=table, adjust=["site"], keep_scale=True)
print(found)

fig, ax = plt.subplots(figsize=(6, 5), layout="constrained")
nhc_accel.plots.plot_subnetworks(found, ax=ax)
plt.show()
