"""When does a covariate move a brain signal? SIMULATED data, laid out as in the paper's study.

There are 179 trials of a gamble, on a grid from 450 ms before its result to 1,500 ms after it.
Of eight correlated covariates only regret has an effect, from 700 to 900 ms. Writes
brain_signal_simulated.png.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import lvselect as lv

rng = np.random.default_rng(0)
trials, ms = 179, np.arange(-450, 1501, 5)
names = [
    "win",
    "surprise",
    "regret",
    "gamble",
    "last_win",
    "last_loss",
    "last_gamble",
    "last_regret",
]
shared = rng.normal(size=(trials, 1))
covariates = pd.DataFrame((shared + rng.normal(size=(trials, 8))) / np.sqrt(2), columns=names)

response = np.exp(-(((ms - 350) / 200) ** 2))
window = (ms > 700) & (ms <= 900)
noise = lfilter([0.3], [1, -0.95], rng.normal(size=(trials, len(ms) + 100)))[:, 100:]
signal = response + 0.45 * np.outer(covariates.regret, window) + noise

data = lv.long_frame(signal, covariates, at=ms, outcome="signal", by="ms", groups="trial")
formula = f"signal ~ local({' + '.join(names)}, by=ms, knots=[10, 20, 30, 40])"
results = lv.lvs(formula, data, groups="trial").fit()
print("Simulated data\n")
print(results.summary())

figure = results.plot_effects()
figure.suptitle("Simulated data")
figure.savefig("brain_signal_simulated.png", dpi=110)
