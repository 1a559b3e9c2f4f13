import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import lvselect as lv
from lvselect.regression.columns import SharedLeastSquares

from .. import cases
from ..moderated import moderated_t

PLAIN, GENES = "~ local(x, by=z)", [f"g{number}" for number in range(600)]


@pytest.fixture(scope="module")
def study():
    data, effect = cases.time_course(0, genes=600)
    return data, effect, lv.screen(PLAIN, data, GENES)


def test_the_errors_are_those_of_a_moderated_t(study):
    data, _, screened = study
    table, (t, _, _) = screened.effects(), moderated_t(data, data[GENES].to_numpy(), np.eye(36))
    np.testing.assert_allclose(table.estimate / table.se, t.T.ravel(), rtol=0.05)
    alone = screened["g5"].regression().params
    np.testing.assert_allclose(screened.effects("g5").estimate, alone)


def test_it_calls_the_real_genes_and_says_when(study):
    _, effect, screened = study
    ranking, real = screened.ranking().set_index("outcome").loc[GENES], effect.any(axis=0)
    called = (ranking.q_value <= 0.05).to_numpy()
    assert called[real].mean() > 0.6 and real[called].mean() > 0.88
    for tails in (ranking.p_value, ranking.p_varies):
        assert stats.kstest(tails[~real], "uniform").statistic < 0.1
    sure = screened.effects().prob.to_numpy().reshape(600, 6).T > 0.95
    assert sure.sum() > 50 and (effect[sure] != 0).mean() > 0.95


def test_missing_rows_are_left_out_exactly():
    rng, groups = np.random.default_rng(0), np.arange(20) // 4
    design, weights, y = rng.normal(size=(20, 3)), rng.uniform(0.5, 2, 20), rng.normal(size=(1, 20))
    y[0, [1, 2, 9]] = np.nan
    (batch,) = SharedLeastSquares(design, np.arange(3), weights, groups, 0.6).fits(y)
    kept, sigma = np.isfinite(y[0]), (0.4 * np.eye(20) + 0.6 * np.equal.outer(groups, groups))
    sigma = (sigma / np.sqrt(np.outer(weights, weights)))[kept][:, kept]
    peer = sm.GLS(y[0, kept], design[kept], sigma=sigma).fit()
    np.testing.assert_allclose(batch.estimate[0], peer.params)
    np.testing.assert_allclose(batch.covariance[0] * batch.rss / batch.df, peer.cov_params())


def test_odd_outcomes_stop_nothing(study):
    data = study[0].assign(g0=0.0, g1=3.0, g2=np.nan, g3="high", g4=lambda d: d.g4.where(d.x == 0))
    data["g5"] = data.g5.where((data.z != 8) | (data.x == 0))
    screened = lv.screen(PLAIN, data, GENES)
    errors = screened.ranking().set_index("outcome").error
    for gene, reason in enumerate(["zero", "constant", "no values", "text", "no band"]):
        assert reason in errors[f"g{gene}"]
    assert screened.effects("g5").estimate.isna().tolist() == [False] * 4 + [True, False]
    assert errors.notna().sum() == 5 and "could not be tested" in str(screened.summary())


def test_a_matrix_of_genes_by_samples_gives_the_same(study):
    data, _, screened = study
    samples = data[["x", "z"]].assign(name=[f"s{number}" for number in range(36)])
    matrix = data[GENES].set_index(samples.name).T
    annotated = SimpleNamespace(obs=samples, X=data[GENES].to_numpy(), var_names=GENES)
    for other in (lv.screen(PLAIN, samples, matrix.iloc[:, ::-1]), lv.screen(PLAIN, annotated)):
        pd.testing.assert_frame_equal(
            pickle.loads(pickle.dumps(other)).ranking(), screened.ranking()
        )
    with pytest.raises(lv.DataError, match="a column for each sample"):
        lv.screen(PLAIN, samples, matrix.T)


def test_one_correlation_serves_followed_subjects():
    screened = lv.screen(PLAIN, cases.time_course(0, genes=600, followed=2)[0], GENES, groups="id")
    assert "correlation of 0.8" in screened.methods() or "correlation of 0.79" in screened.methods()


def test_a_count_that_is_nearly_off_has_a_larger_error():
    data = cases.time_course(0, genes=600, counts=True)[0]
    data["g0"] = np.random.default_rng(0).poisson(np.where(data.z == 8, 2, 500) * data.library)
    se = lv.screen(PLAIN, data, GENES, family="poisson", exposure="library").effects("g0").se
    assert se[4] > 2 * se[0]


def test_factors_numbers_and_batches_on_a_continuous_coordinate():
    rng = np.random.default_rng(0)
    samples = pd.DataFrame(
        {
            "z": rng.random(90),
            "g": list("ABC") * 30,
            "w": rng.normal(size=90),
            "batch": rng.integers(0, 2, 90),
        }
    )
    genes = rng.normal(size=(300, 90)) + rng.normal(size=(300, 1)) * samples.batch.to_numpy()
    genes[3] += 3 * (samples.g == "C") * (samples.z > 0.5)
    first, second = (
        lv.screen(f"~ local({factor} + w, by=z) + batch", samples, genes)
        for factor in ("g", "C(g, Treatment('C'))")
    )
    assert first.ranking().query("q_value <= 0.05")[["outcome", "term"]].to_numpy().tolist() == [
        ["3", "g"]
    ]
    assert first.ranking().log10_bf[0] == pytest.approx(second.ranking().log10_bf[0], rel=0.03)
    assert len(first.plot().axes) >= 3


def test_the_plot_has_the_called_outcomes(study):
    screened = study[2]
    assert screened.plot().axes[0].images[0].get_array().shape == (
        (screened.ranking().q_value <= 0.05).sum(),
        6,
    )


def test_what_it_cannot_do_is_refused(study):
    with pytest.raises(lv.DataError, match="fit_joint"):
        lv.screen(PLAIN, study[0], GENES[:5])
    with pytest.raises(lv.OptionError, match="does not support relative_to="):
        lv.screen("~ local(x, by=z, relative_to=0)", study[0], GENES, groups="id")


def test_times_at_which_a_gene_is_off_do_not_make_its_other_times_look_precise():
    data = cases.time_course(0, genes=500, counts=True)[0].assign(library=1.0)
    first = np.where(data.x == 0, 30, 12) + np.arange(len(data)) % 3 * 8
    data["once"] = np.where(data.z == 0, first, 0)
    genes = list(data.filter(regex=r"^g\d|once"))

    screened = lv.screen("~ local(x, by=z)", data, genes, family="poisson", exposure="library")

    at_first = data[data.z == 0]
    plain = np.sqrt(np.log(at_first.once + 0.5).groupby(at_first.x).var().sum() / 3)
    assert screened.effects(["once"]).se.iloc[0] > 0.75 * plain
