"""Every example of the README and the manual runs, and prints what the page shows."""

import doctest
import re
from pathlib import Path

import pandas as pd
import pytest
from benchmarks.sections import SECTIONS

from sparsedepth_spark import cli

from ..helpers import ROOT, shared
from .pages import PAGES, examples

ON_SPARK = "usage", "monitoring", "deploy"
# The real data, which are not shipped: the name on the page, the file, and the page's columns.
REAL = {
    "gapminder.csv": ("real/events/life_expectancy.csv.gz", ["country", "year", "lifeExp"]),
    "bilirubin.csv": ("real/ends/bilirubin.csv.gz", ["id", "time", "value", "end"]),
}


def run_command(words):
    if Path(words[0]).name == "sparsedepth":
        needs_spark = words[1] == "report" or any(word.endswith("-table") for word in words)
        assert cli.main([*words[1:], *["--engine", "memory"] * (not needs_spark)]) == 0
    elif words[0] == "spark-submit":  # tests/lake and test_deployments.py submit these
        job = next(word for word in words if word.startswith("jobs/"))
        assert (ROOT / job).exists()
        cli._parser().parse_args([Path(job).stem, *words[words.index(job) + 1 :]])
    else:  # the project's other scripts, which .ci/run or tests of their own run
        assert (ROOT / words[words[0] == "python"]).is_file()


def printed(page, names, capsys):
    """Each example of the page, with what it prints."""
    Path("conf").symlink_to(ROOT / "conf")
    for example in examples(page):
        for name, (file, columns) in REAL.items():
            if name in example.code:
                pd.read_csv(shared(file)).set_axis(columns, axis=1).to_csv(name, index=False)
        if example.language == "sh":
            for words in example.commands:
                run_command(words)
        else:
            exec(example.code, names)
        yield example, capsys.readouterr().out


def check(page, names, capsys):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for example, found in printed(page, names, capsys):
        wanted = "..." if example.output is None else example.output
        assert doctest.OutputChecker().check_output(wanted, found, flags), (example.code, found)


@pytest.mark.slow
@pytest.mark.parametrize("page", [own for own in PAGES if examples(own) and own not in ON_SPARK])
def test_the_page_prints_what_it_shows(page, folder, capsys):
    check(page, {}, capsys)


@pytest.mark.parametrize("page", ON_SPARK)
def test_the_page_on_spark_prints_what_it_shows(page, folder, capsys, spark):
    before = {table.name for table in spark.catalog.listTables()}
    try:
        check(page, {"spark": spark}, capsys)
    finally:
        for name in {table.name for table in spark.catalog.listTables()} - before:
            spark.sql(f"DROP TABLE {name}")


@pytest.mark.parametrize("page", PAGES)
def test_links_and_benchmarks_lead_somewhere(page):
    text = PAGES[page].read_text()
    for file, anchor in re.findall(r'(?:\]\(|src=")([\w./-]*)(?:#([\w-]+))?[)"]', text):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]
    for sections in re.findall(r"scripts/benchmark ([a-z][a-z ]*)", text):
        assert set(sections.split()) <= SECTIONS.keys()
