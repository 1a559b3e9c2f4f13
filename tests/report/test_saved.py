import datetime
import inspect
import io
import json
import os
import pickle
import subprocess
import sys
import types
import zipfile

import numpy as np
import pandas as pd
import pytest

import lvselect as lv
from lvselect import limits
from lvselect.report.saved import records

from ..helpers import DATA, assert_same, curves, fit
from ..saved.make_saved import CASES, SINCE, answers


@pytest.fixture
def path(tmp_path, results):
    results.save(tmp_path / "fit.lvs")
    return tmp_path / "fit.lvs"


@pytest.mark.parametrize(
    ("version", "case"),
    [(v, case) for case in CASES for v in range(SINCE.get(case, 1), records.FORMAT + 1)],
)
def test_files_of_every_format_still_open(version, case):
    results = lv.load(DATA / f"format{version}_{case}.lvs")
    expected = json.loads((DATA / f"format{version}_{case}.json").read_text())
    found = answers(results, version)
    if (version, case) == (3, "relative"):  # these lie between its ten points, and were wild
        assert np.ptp(found.pop("predict")) < np.ptp(expected["predict"])
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-5, atol=1e-7, err_msg=name)
    assert "Terms" in str(results.summary()) and len(results.models(2)) == 2


def test_a_new_process_gives_the_same(data, tmp_path):
    power = 2  # noqa: F841
    formula = "y ~ local(center(x) + C(g, Sum), by=z, knots=[3, 5]) + poly(a, 2) + I(b * x**power)"
    results = lv.lvs(formula, data).fit()
    results.save(tmp_path / "fit.lvs")
    data.head(9).to_pickle(tmp_path / "new.pkl")
    report = "f'{r.summary()}{r.effects()}{r.models()}{r.sample(3)}'"
    report += " + str(r.get_prediction(new).summary_frame())"
    code = "import lvselect as lv, pandas as pd; r = lv.load('fit.lvs');"
    code += f"new = pd.read_pickle('new.pkl'); print({report})"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.rstrip() == eval(report, {"r": results, "new": data.head(9)}).rstrip()


def test_what_needs_the_rows_says_so(path, data):
    loaded = lv.load(path)
    for call in (
        lambda: loaded.fittedvalues,
        lambda: loaded.resid,
        loaded.predict,
        loaded.plot_fit,
    ):
        with pytest.raises(lv.DataError, match="needs the original rows"):
            call()
    assert loaded.model is None and loaded.nobs == 400 and len(loaded.plot_fit(data=data).axes) == 2


def test_no_rows_and_no_pickle_are_saved(path, data):
    with zipfile.ZipFile(path) as archive:
        arrays = [
            np.load(archive.open(name), allow_pickle=False) for name in archive.namelist()[1:]
        ]
    assert not np.isin(data[["x", "y", "a"]], np.concatenate([a.ravel() for a in arrays])).any()


def test_loading_evaluates_nothing_and_functions_come_from_the_caller(data, tmp_path):
    calls = []

    def log(values):  # it also hides the formula's own log()
        calls.append(1)
        return values**3

    results = lv.lvs("y ~ local(log(x), by=z)", data).fit()
    results.save(tmp_path / "fit.lvs")
    calls.clear()
    loaded = lv.load(tmp_path / "fit.lvs")
    loaded.summary()
    assert not calls
    np.testing.assert_allclose(loaded.predict(data), results.fittedvalues)
    with pytest.raises(lv.FormulaError, match="uses 'log'"):
        (lambda: loaded.predict(data))()


def test_a_failed_save_leaves_the_old_file(path, results, monkeypatch):
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        results.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_bad_files(path, monkeypatch):
    content = path.read_bytes()
    for size in (3, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(lv.SavedFileError, match="cut short"):
            lv.load(path)
    path.write_text("wage,age\n")
    with pytest.raises(lv.SavedFileError, match="not a saved lvselect result"):
        lv.load(path)
    for member, message in (
        ("other.txt", "not a saved"),
        ("lvselect.json", "format 99, which is newer"),
    ):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(member, '{"format": 99}')
        with pytest.raises(lv.SavedFileError, match=message):
            lv.load(path)
    path.write_bytes(content)
    monkeypatch.setattr(limits, "SAVED_BYTES", 1000)
    with pytest.raises(lv.LimitError, match="once unpacked"):
        lv.load(path)


def test_results_pickle_with_lambdas_and_modules():
    data, half = curves(), lambda values: values / 2  # noqa: F841
    formula = "y ~ local(half(x), by=z) + pd.Series(w)"
    results = lv.lvs(formula, data, groups="id", cov_struct=lambda a, b: 0.5 ** abs(a - b)).fit()
    copy = pickle.loads(pickle.dumps(results))
    assert_same(copy, results, 0)
    pd.testing.assert_series_equal(copy.predict(data), results.fittedvalues)
    assert_same(copy.model.fit(), results, 0)


def test_a_loaded_result_saves_again(path, data):
    lv.load(path).save(path)
    assert_same(lv.load(path), fit(data), 0)


def test_file_objects_and_permissions(path, results):
    results.save(buffer := io.BytesIO())
    assert_same(lv.load(io.BytesIO(buffer.getvalue())), results, 0)
    with pytest.raises(lv.SavedFileError, match="'wb'"):
        results.save(io.StringIO())
    path.chmod(0o600)
    results.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_an_array_named_twice_is_refused(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["lvselect.json"])
    document["fit"]["fields"]["notes"] = [{"array": 0}] * 1000
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"lvselect.json": json.dumps(document)}).items():
            archive.writestr(name, content)
    with pytest.raises(lv.SavedFileError, match="named twice"):
        lv.load(path)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("g.isin(own)", {"A"}),
        ("g.isin(own)", np.array(["A"])),
        ("g.isin(own)", pd.Index(["A", "C"])),
        ("b.isin(own)", range(1)),
        ("g.map(own)", pd.Series({"A": 0.5, "B": 1.0, "C": 4.0})),
        ("I(day > own)", pd.Timestamp("2020-01-02")),
        ("I(day > own)", np.datetime64("2020-01-02")),
        ("I(day.dt.date > own)", datetime.date(2020, 1, 1)),
        ("I(day.dt.tz_localize('UTC') > own)", pd.Timestamp("2020-01-02", tz="Asia/Tokyo")),
        ("I(pd.to_timedelta(a, 'D') > own)", datetime.timedelta(hours=5)),
    ],
)
def test_the_formulas_values_are_saved(data, path, term, value):
    own = value
    data["day"] = pd.Timestamp("2020-01-02") + pd.to_timedelta(data.a, "D")
    results = lv.lvs(f"y ~ local({term}, by=z)", data).fit()
    results.save(path)
    if isinstance(own, pd.Series):
        own[:] = 0
    own = None
    for found in (results, lv.load(path)):
        np.testing.assert_allclose(found.predict(data), results.fittedvalues)


def test_an_object_that_cannot_be_saved_must_be_the_same(data, path):
    own = types.SimpleNamespace(power=2)
    results = lv.lvs("y ~ local(I(x**own.power), by=z)", data).fit()
    results.save(path)
    np.testing.assert_allclose(lv.load(path).predict(data), results.fittedvalues)
    own.power = 3
    np.testing.assert_allclose(results.predict(data), results.fittedvalues)
    with pytest.raises(lv.FormulaError, match="'own' is not what it was"):
        lv.load(path).predict(data)


@pytest.mark.parametrize("name", records.RECORDS)
def test_every_attribute_has_a_saved_field(name):
    kind, attributes = records.RECORDS[name]
    assert set(attributes.values()) == set(inspect.signature(kind).parameters) - {
        "unshrunk",
        "numbers",
    }
