"""The paper's Figure 1, on simulated data: ordinary splines find an effect where there is none.

Two groups have the same mean up to z = 0. Writes why_cut_basis.png. The ordinary splines need
the sampler, which compiles the first time that it runs.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lvselect as lv

z, group = np.tile(np.linspace(-3, 3, 500), 2), np.repeat([0, 1], 500)
mean = np.where(z <= 0, np.cos(z), np.where(group == 1, 1, 1 / (1 + abs(z)) ** 2))
noise = np.random.default_rng(0).normal(0, 0.25, len(z))
data = pd.DataFrame({"z": z, "group": group, "y": mean + noise})

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for level, dashes in ((0, "-"), (1, "--")):
    axes[0].plot(z[group == level], mean[group == level], dashes, label=f"group {level}")
axes[0].set(title="True means", xlabel="z")
axes[0].legend()

for ax, cut, title in (
    (axes[1], False, "Ordinary cubic splines"),
    (axes[2], True, "Cut cubic splines"),
):
    results = lv.lvs(f"y ~ local(group, by=z, knots=9, degree=3, cut={cut})", data).fit()
    false = results.tests(np.linspace(-0.99, 0, 100)).prob.max()
    print(f"{title}: the largest probability of an effect in (-1, 0] is {false:.3f}")
    results.plot_probabilities(ax)
    ax.set_title(title)
figure.savefig("why_cut_basis.png", dpi=110)
