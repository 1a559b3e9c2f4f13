"""From which age are boys taller than girls? Prints the summary and writes growth.png."""

import matplotlib.pyplot as plt

import lvselect as lv

growth = lv.datasets.load_growth()
results = lv.lvs('height ~ local(sex, by=age, knots="free")', growth, groups="child").fit()
print(results.summary())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
results.plot_fit(left)
results.plot_effects(right)
figure.savefig("growth.png", dpi=130)
