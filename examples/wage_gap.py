"""At which ages does pay differ by sex? Prints the summary and writes wage_gap.png."""

import lvselect as lv

wages = lv.datasets.load_cps91()
formula = "np.log(wage) ~ local(sex, by=age) + fixed(race + union)"
results = lv.lvs(formula, wages, groups="couple").fit()
print(results.summary())
results.plot().savefig("wage_gap.png", dpi=130)
print("\nThe figure is in wage_gap.png.")
