"""A 2 x 2 design within subjects, on simulated signals. Prints the findings and writes
factorial.png."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import lvselect as lv

rng, ms = np.random.default_rng(0), np.arange(-200, 600, 5)
index = pd.MultiIndex.from_product(
    [range(16), ["bright", "dim"], ["angry", "neutral"]], names=["subject", "light", "face"]
)
bright, angry = index.isin(["bright"], "light"), index.isin(["angry"], "face")
early, late = np.exp(-(((ms - 150) / 40) ** 2)), np.exp(-(((ms - 380) / 60) ** 2))
# Light matters early. Late, an angry face matters only in bright light.
signal = np.outer(3 + 2 * bright, early) + np.outer(2 + 3 * (bright & angry), late)
noise = 4 * gaussian_filter1d(rng.normal(size=signal.shape), 4) + rng.normal(size=(64, 1))
data = lv.long_frame(pd.DataFrame(signal + noise, index, ms), outcome="signal", by="ms")

formula = """signal ~ local(C(light, Sum) * C(face, Sum), by=ms, knots="free",
                           relative_to=(-200, 0))"""
results = lv.lvs(formula, data, groups="subject").fit()
print("Simulated data", *results.summary().findings, sep="\n\n")
simple = results.contrasts("face × light", at=[380])[["contrast", "estimate", "lower", "upper"]]
print(f"\nThe simple effects at 380 ms:\n{simple.round(2)}")

figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
results.plot_fit(axes[0, 0], terms="light × face")
results.plot_effects(axes.ravel()[1:])
figure.savefig("factorial.png", dpi=130)
