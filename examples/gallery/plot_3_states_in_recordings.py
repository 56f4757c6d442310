"""
States in a recording
=====================

A sliding window turns a recording into a series of correlation networks, and their clusters are
states. We first find the states of a simulated recording, where the answer is known. Then we ask
the same of real share prices.
"""

# %%
# A simulated recording
# ---------------------
# Twelve channels pass through three states. In each, another four of them share a signal. The
# fit finds the three states and all five switches. A window is named by its first sample, so the
# switches appear 10 to 20 samples early.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data

import nhc_accel

random = np.random.default_rng(0)
state = np.repeat([0, 1, 2, 0, 2, 1], [300, 250, 350, 250, 300, 350])
coupled = state[:, None] == np.arange(12) // 4
x = random.normal(size=(1800, 12)) + 1.5 * coupled * random.normal(size=(1800, 1))

result = nhc_accel.fit(nhc_accel.from_time_series(x, window=50, step=10))
print(result)
print("True switches:", np.flatnonzero(np.diff(state)) + 1)

at_centre = state[25:1776:10]
fig, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
nhc_accel.plots.plot_timeline(result, covariate={"true state": at_centre}, ax=ax)

# %%
# Share prices
# ------------
# These are monthly returns of five companies from 1990 to 2022, in windows of two years. The prices
# are from Yahoo Finance, and come with Matplotlib as sample data.
#
# The correlations rise and fall, as their total weight shows, but the fit reports no states: it
# cannot tell these swings from noise. Overlapping windows resemble their neighbours whatever the
# data, so ignoring their order would give many clusters.
path = get_sample_data("Stocks.csv", asfileobj=False)
prices = pd.read_csv(path, comment="#", index_col="Date", parse_dates=True)
prices = prices.loc[prices.index.day == 1, ["IBM", "AAPL", "MSFT", "XRX", "ADBE"]].dropna()
returns = np.log(prices).diff().dropna()

market = nhc_accel.fit(nhc_accel.from_time_series(returns, window=24, step=3))
print(market)

fig, ax = plt.subplots(figsize=(9, 4), layout="constrained")
nhc_accel.plots.plot_timeline(market, ax=ax)
plt.show()
