"""
Eras and monitoring
===================

Networks in time order fall into eras, and a fitted history is a baseline for what comes next.
Here the monthly trips among twelve towns are simulated, with two lasting changes. We date those,
and then watch six new months for anything unusual.
"""

# %%
# Five years of trips
# -------------------
# In July 2019 a bridge joins towns A to C with D to F. In March 2021 town L opens a campus.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nhc_accel

random = np.random.default_rng(0)
months = pd.date_range("2018-01", periods=66, freq="MS")
size = random.uniform(8, 20, 12)
expected = np.outer(size, size) * (1 - np.eye(12)) * random.lognormal(0, 0.08, (66, 12, 12))
expected[months >= "2019-07", :3, 3:6] *= 2
expected[months >= "2019-07", 3:6, :3] *= 2
expected[months >= "2021-03", :, 11] *= 2
expected[months >= "2023-05", 7, :] *= 0.4  # for later: few can leave town H
month, origin, destination = np.indices(expected.shape).reshape(3, -1)
towns = np.array(list("ABCDEFGHIJKL"))
trips = pd.DataFrame({"month": months[month].strftime("%Y-%m"), "source": towns[origin]})
trips = trips.assign(target=towns[destination], weight=random.poisson(expected).ravel())
trips = trips[origin != destination]

# %%
# Eras
# ----
# Fitted to the end of 2022, the series has three eras. They change in the months of the two events.
history = nhc_accel.read_networks(trips[trips["month"] < "2023"], network="month", directed=True)
result = nhc_accel.fit(history, ordered=True)
print(result.segments)

fig, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
nhc_accel.plots.plot_timeline(result, events={"2019-07": "bridge", "2021-03": "campus"}, ax=ax)

# %%
# New months
# ----------
# ``assign`` puts all six in the last era, and flags May and June as novel. Each flag allows 10% of
# false alarms, and ``weight_fell`` gives two, in January and April.
new = nhc_accel.read_networks(trips[trips["month"] >= "2023"], network="month", directed=True)
watch = result.assign(new)
print(watch.round(2).to_string())

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
colours = np.where(watch["is_novel"], "tab:red", "tab:gray")
ax.bar(range(len(watch)), watch["score"], color=colours, tick_label=new.names)
ax.set(ylabel="novelty score", title="New months; those flagged are red")
plt.show()

# %%
# Why?
# ----
# ``why`` names the towns and the routes that set a month apart. It points to the trips from H.
may = nhc_accel.read_networks(trips[trips["month"] == "2023-05"], network="month", directed=True)
print(result.why(may))
