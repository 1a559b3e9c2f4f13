"""Hold ``regression()`` against the standard analyses of four published data sets.

    python -m benchmarks.standard --data FOLDER

The folder has beat_the_blues, fev, nhanes and minimum_wage, each as NAME.csv.gz. The peers' values
are from R's clubSandwich, nlme, emmeans, survey and did. Each line gives the largest difference.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lvselect as lv

MMRM = {"cov_struct": "unstructured"}
FEW = [2, 4, 6, 7, 8, 9, 11, 14, 16, 19, 22, 31, 37, 38, 40, 42]


def compare(name, ours, theirs):
    print(f"{name}: {abs(np.subtract(ours, theirs)).max():.5f}")


def blues(data):
    data["treatment"] = pd.Categorical(data.treatment, ["TAU", "BtheB"])

    def fit(rows, **options):
        formula = "bdi ~ local(treatment, by=month) + pre"
        return lv.lvs(formula, rows, groups="subject", **options).fit().regression()

    whole, few, mixed = fit(data), fit(data[data.subject.isin(FEW)]), fit(data, **MMRM)
    compare("CR2 errors", whole.bse, [1.725509, 2.262782, 2.470778, 2.378608])
    compare("CR2 degrees of freedom", whole.df, [90.737557, 69.265741, 52.931273, 46.371329])
    compare("a change's", whole.t_test([-1, 0, 0, 1]).df_denom, 64.583166)
    compare("Hotelling's test", whole.wald_test_terms().iloc[0], [1.845597, 4, 65.239686, 0.130738])
    compare("16 subjects: errors", few.bse, [3.07555, 2.617756, 4.168295, 2.475032])
    compare("16 subjects: test", few.wald_test_terms().iloc[0], [0.243942, 4, 1.74009, 0.891087])
    compare("MMRM estimates", mixed.params, [-3.954361, -3.421981, -2.500161, -1.54137])
    compare("MMRM errors", mixed.bse, [1.706659, 2.090358, 2.194746, 2.099838])


def fev(data):
    data["AVISIT"] = pd.Categorical(data.AVISIT, ordered=True)
    formula = "FEV1 ~ local(ARMCD, by=AVISIT) + RACE + SEX"
    fit = lv.lvs(formula, data, groups="USUBJID", adjust="global", **MMRM).fit().regression()
    compare("fev estimates", fit.params, [3.7744, 3.73234, 3.080608, 4.39853])
    compare("fev errors", fit.bse, [1.074174, 0.858857, 0.689614, 1.680551])
    means = [33.0132, 36.7876, 37.8528, 41.5851, 43.3554, 46.436, 48.067, 52.4655]
    compare("fev means", fit.means("ARMCD").estimate, means)


def nhanes(data):
    design = {"groups": "SDMVPSU", "strata": "SDMVSTRA", "weights": "WTMEC2YR"}
    model = lv.lvs("BPSysAve ~ local(Gender, by=Age)", data, subset=data.Age >= 20, **design)
    fit, se = model.fit().regression([20, 39, 59, 80]), np.array([0.730779, 1.158109, 1.204123])
    compare("survey estimates, in errors", fit.params / se, [8.099939, 4.388768, -2.687751] / se)
    compare("survey errors, as a share", fit.bse / se, 1)
    compare("survey degrees of freedom", fit.df, 17)


def minimum_wage(data):
    frame = lv.event_frame(data, "lemp", "year", "county", "first_treat")
    fit = lv.lvs("lemp ~ local(treated, by=since, relative_to=-1)", frame, groups="county").fit()
    compare("staggered", fit.regression().params.iloc[-4:], [-0.0199, -0.0510, -0.1373, -0.1008])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    folder = parser.parse_args().data
    warnings.simplefilter("ignore", lv.LVSelectWarning)
    studies = {"beat_the_blues": blues, "fev": fev, "nhanes": nhanes, "minimum_wage": minimum_wage}
    for name, study in studies.items():
        study(pd.read_csv(folder / f"{name}.csv.gz"))
