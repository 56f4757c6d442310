"""
Torch tensors
=============

Networks that are already tensors go in as they are, and the work follows them to their device.
This example uses a GPU if Torch sees one and otherwise the CPU, and says which. The networks are
simulated, and it needs the ``torch`` extra.
"""

# %%
# Networks on the device
# ----------------------
# Sixty networks of counts on 40 nodes come in three groups. Each group has its own ten nodes with
# stronger links among them. They are drawn on the CPU, so that every device gets the same ones.
import matplotlib.pyplot as plt
import torch

import nhc_accel

device = "cuda" if torch.cuda.is_available() else "cpu"
print("Device:", device)

group = torch.arange(60) // 20
inside = group[:, None] == torch.arange(40) // 10
rate = 5.0 + 6.0 * (inside[:, :, None] & inside[:, None, :])
upper = torch.poisson(rate, generator=torch.Generator().manual_seed(0)).triu(1)
W = (upper + upper.mT).to(device)

# %%
# Fit
# ---
# The call is the same as for NumPy. It finds the three groups, and NumPy finds the same ones.
result = nhc_accel.fit(W)
on_numpy = nhc_accel.fit(W.cpu().numpy())
print(result)
print(f"Adjusted Rand index with the truth: {nhc_accel.metrics.ari(group, result.labels):.2f}")
print("Same labels as with NumPy:", (result.labels == on_numpy.labels).all())

# %%
# Go on in Torch
# --------------
# The distances stay on the device, and the labels are a NumPy array. Each cluster's mean network
# shows its ten nodes.
print(f"Distances: {type(result.distances).__name__} on {result.distances.device}")
labels = torch.tensor(result.labels, device=device)

fig, axes = plt.subplots(1, result.n_clusters, figsize=(10, 3.6), layout="constrained")
for cluster, ax in enumerate(axes):
    image = ax.imshow(W[labels == cluster].mean(dim=0).cpu().numpy(), vmin=0, vmax=12)
    ax.set(title=f"Cluster {cluster}", xlabel="node")
fig.colorbar(image, ax=axes, label="mean count")
plt.show()
