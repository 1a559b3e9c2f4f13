"""What a user would otherwise run: two permutation tests, and mgcv where R is present."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

PERMUTATIONS = 1000
MGCV = """
suppressMessages(library(mgcv))
data <- read.csv("{folder}/data.csv"); at <- read.csv("{folder}/at.csv")
effect <- function(rows) {{
  fit <- {call}
  one <- predict(fit, data.frame(z = at$z, x = 1), type = "terms", se.fit = TRUE)
  cbind(one$fit[, 2], one$se.fit[, 2])
}}
out <- do.call(rbind, lapply(split(data, data$run), effect))
write.csv(out, "{folder}/out.csv", row.names = FALSE)
"""


def has_mgcv():
    probe = ["Rscript", "-e", "library(mgcv)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def mgcv_effects(frames, at):
    """(2, frames, points): the effect of x and its standard error, from a REML fit with 20 basis
    functions. Large frames go to bam, which has the same criterion."""
    formula = "y ~ s(z) + s(z, by = x, k = 20), data = rows"
    large = len(frames[0]) > 1000
    call = f"bam({formula}, discrete = TRUE)" if large else f'gam({formula}, method = "REML")'
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(frames, keys=range(len(frames)), names=["run"]).to_csv(Path(folder, "data.csv"))
        pd.DataFrame({"z": at}).to_csv(Path(folder, "at.csv"))
        Path(folder, "fit.R").write_text(MGCV.format(folder=Path(folder).as_posix(), call=call))
        subprocess.run(["Rscript", Path(folder, "fit.R")], check=True)
        return pd.read_csv(Path(folder, "out.csv")).to_numpy().T.reshape(2, len(frames), -1)


def _cluster_masses(t, limit):
    """For each point, the sum of |t| over its run of points beyond `limit` with one sign."""
    sign = np.sign(t) * (abs(t) > limit)
    starts = np.diff(sign, axis=1, prepend=np.nan) != 0
    label = np.cumsum(starts.ravel()) - 1
    return np.bincount(label, abs(t * sign).ravel())[label].reshape(t.shape)


def permutation_tests(data, seed):
    """For curves on a common grid: the points, and where the test of the largest t and the
    cluster-mass test reject at 5%."""
    wide = data.pivot(index="id", columns="z", values="y")
    labels = data.groupby("id").x.first().loc[wide.index].to_numpy(float)
    rng = np.random.default_rng(seed)
    labels = np.array([labels] + [rng.permutation(labels) for _ in range(PERMUTATIONS - 1)])
    correlation = stats.zscore(labels, axis=1) @ stats.zscore(wide.to_numpy()) / len(wide)
    t = correlation * np.sqrt((len(wide) - 2) / (1 - correlation**2))
    found = []
    for statistic in (abs(t), _cluster_masses(t, stats.t.isf(0.025, len(wide) - 2))):
        tail = (statistic.max(axis=1)[:, None] >= statistic[0] - 1e-9).mean(axis=0)
        found.append(tail <= 0.05)
    return wide.columns.to_numpy(), *found
