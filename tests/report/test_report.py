import base64
import re
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.report.words import QUESTIONS

from ..helpers import EXAMPLE, QUICK, ROOT, cli, job, refusal, simulated


def texts_in_plots(page):
    pictures = [base64.b64decode(found) for found in re.findall(r'base64,([^"]+)', page)]
    return {text for picture in pictures for text in ElementTree.fromstring(picture).itertext()}


@pytest.mark.slow
def test_users_text_shows_as_typed():
    rows = simulated(40)
    rows = rows.assign(id=rows["id"].map("<i>{}</i> $a_$ 猫".format))
    rows = rows.rename(columns={"time": "$a_$", "value": "<b>x</b>"})
    model = SparseDepth(**QUICK, time_col="$a_$", value_col="<b>x</b>").fit(rows)
    page, deepest = model.report(), model.depth.query("rank == 1")["id"].item()
    assert "<b>" not in page and "<i>" not in page
    assert "<b>x</b>" in unescape(page) and deepest in unescape(page)
    assert {"$a_$", "<b>x</b>", deepest} <= texts_in_plots(page)
    assert model._repr_html_() in page


@pytest.mark.slow
def test_the_page_is_self_contained_and_tells_the_runs_facts(tmp_path, capsys):
    (tmp_path / "in.csv").write_text(EXAMPLE.read_text() + "1,0.5,\n")
    assert "no result folder" in refusal(capsys, "report", "--input", tmp_path / "out")
    record = job("run", tmp_path / "in.csv", tmp_path / "out", "--bootstrap", 5)
    assert cli("report", "--input", tmp_path / "out") == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "300 subjects" in page and "<td>dropped: no value</td><td>1</td>" in page
    assert f"α* = {record['alpha']:g}" in texts_in_plots(page)
    assert page.count('src="data:') == page.count("src=") == 8 + bool(record["subjects_to_look_at"])
    assert "<script" not in page and "href" not in page


def test_figures_show_dates_as_dates():
    rows = simulated(40)
    rows["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["time"] * 1000, "D")
    model = SparseDepth(**QUICK).fit(rows)
    figures = model.figures()
    assert len(figures.keys() - {"to_look_at"}) == 7 and all(
        isinstance(figure, Figure) for figure in figures.values()
    )
    assert "2021" in texts_in_plots(model.report())


def test_the_summary_names_a_wrong_value(tmp_path, capsys):
    rows = pd.read_csv(EXAMPLE)
    wrong = rows.index[rows["id"] == 13][10]
    rows.loc[wrong, "value"] = 2.5
    rows.to_csv(tmp_path / "in.csv", index=False)
    job("run", tmp_path / "in.csv", tmp_path / "out", "--bootstrap", 3)
    first = next(line for line in capsys.readouterr().out.splitlines() if "(suspect)" in line)
    assert f"value 2.5 of subject 13 at {rows['time'][wrong]:g}" in first


def test_the_readme_and_the_report_have_one_table_of_questions():
    readme = (ROOT / "README.md").read_text().replace("`", "")
    page = SparseDepth(**QUICK).fit(simulated(40)).report()
    for row in QUESTIONS:
        assert f"| {' | '.join(row)} |" in readme and "</td><td>".join(row) in unescape(page)


def test_a_control_character_leaves_the_figures_well_formed():
    rows = simulated(40)
    rows = rows.assign(
        id=rows["id"].map("a\x01\x1b{}".format), arm=(rows["id"] % 2).map("\x0b{}x".format)
    )
    texts = texts_in_plots(SparseDepth(**QUICK, label_col="arm").fit(rows).report())
    assert any("a\ufffd\ufffd" in text for text in texts)


@pytest.mark.parametrize(
    ("transform", "shift", "scale", "is_below_zero"),
    [("log", 0, "log", False), ("none", 0, "linear", False), ("none", -5, "linear", True)],
)
def test_the_axis_of_values_suits_the_measure(transform, shift, scale, is_below_zero):
    rows = simulated(40)
    rows["value"] = np.exp(rows["value"]) + shift
    model = SparseDepth(**QUICK, transform=transform).fit(rows)
    for axes in model.plot(list(rows["id"].unique()[:3])).axes:
        assert axes.get_yscale() == scale
        assert (axes.get_ylim()[0] < 0) == is_below_zero
