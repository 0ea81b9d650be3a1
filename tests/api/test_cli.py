import json
import subprocess
from dataclasses import fields
from importlib.metadata import entry_points

import pandas as pd
import pytest

from sparsedepth_spark import cli as command_line
from sparsedepth_spark.io import local
from sparsedepth_spark.settings import Settings, flag

from ..helpers import EXAMPLE, QUICK_FLAGS, ROOT, by_id, cli, contents, job, refusal, simulated

BAD = {
    "no column 'value' (--value-col)": lambda rows: rows.rename(columns={"value": "y"}),
    "holds 'high', which is not a number": lambda rows: rows.assign(
        value=rows["value"].astype(str).mask(rows.index == 9, "high")
    ),
    "too few subjects: 2": lambda rows: rows[rows["id"] < 3],
    "no subject is seen twice": lambda rows: rows.drop_duplicates("id"),
    "values are constant": lambda rows: rows.assign(value=4),
    "give --domain": lambda rows: rows.assign(time=rows["time"].mask(rows.index == 9, 9999)),
    "has no rows": lambda rows: rows[:0],
}


@pytest.mark.slow
@pytest.mark.parametrize("message", BAD)
def test_bad_data_exits_2_and_leaves_the_earlier_result(engine, message, tmp_path, capsys):
    job("run", EXAMPLE, output := tmp_path / "out", *QUICK_FLAGS)
    before = contents(output)
    BAD[message](simulated(40)).to_csv(source := tmp_path / "in.csv", index=False)
    assert message in refusal(
        capsys, "run", "--input", source, "--output", output, "--overwrite", "--engine", engine
    )
    assert contents(output) == before


def test_a_missing_or_damaged_input_makes_no_output(engine, tmp_path, capsys):
    run = "run", "--engine", engine, "--output", tmp_path / "out", "--input"
    assert "does not exist" in refusal(capsys, *run, tmp_path / "absent.csv")
    (tmp_path / "cut.parquet").write_bytes(b"PAR1" + b"\0" * 100)
    assert "cannot read" in refusal(capsys, *run, tmp_path / "cut.parquet")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--bootstrap", 1001], "--bootstrap must be a whole number from 0 to 1,000"),
        (["--grid-size", 10**6], "--grid-size must be"),
        (["--alpha", 1], "--alpha must be"),
        (["--pve", "nan"], "--pve must be"),
        (["--ties", "first"], "midrank or inclusive"),
        (["--domain", 1, 0], "the smaller first"),
        (["--lower-bound", 1, "--upper-bound", "-1e3"], "must be below"),
        (["--time-col", "value"], "different columns"),
        (["--where", "id > 3"], "needs --engine spark"),
        (["--depth-table", "t"], "needs --engine spark"),
        (["--config", "absent.toml"], "cannot read the settings file"),
        (["--boot", 3], "unrecognized"),
    ],
)
def test_bad_flags(flags, message, tmp_path, capsys):
    assert message in refusal(
        capsys, "run", "--engine", "memory", "--input", EXAMPLE, "--output", tmp_path, *flags
    )


def test_the_memory_engine_refuses_too_many_rows(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(local, "MOST_ROWS", 100)
    assert "--engine spark" in refusal(
        capsys, "run", "--engine", "memory", "--input", EXAMPLE, "--output", tmp_path
    )


@pytest.mark.parametrize(
    ("values", "ids", "message"),
    [
        ([[1, 2], [2, 3], [4]], [1, 2, 3], "subject 3 has 1 of 2"),
        ([[1, 2], [2, float("inf")], [4, 5]], [1, 2, 3], "subject 2 has"),
        ([[1, 2], [2, 3], [4, 5]], [1, 2, 1], "subject 1 has several rows"),
        ([1, 2, 3], [1, 2, 3], "needs lists"),
    ],
)
def test_depth_refuses_lists_that_are_not_whole_curves(values, ids, message, tmp_path, capsys):
    pd.DataFrame({"id": ids, "value": values}).to_parquet(tmp_path / "in.parquet")
    flags = "--engine", "memory", "--layout", "array", "--output", tmp_path / "out"
    assert message in refusal(capsys, "depth", "--input", tmp_path / "in.parquet", *flags)


def test_depth_points_sparse_data_to_run(tmp_path, capsys):
    assert "use `run`" in refusal(
        capsys, "depth", "--engine", "memory", "--input", EXAMPLE, "--output", tmp_path
    )


def test_every_row_is_accounted_for(engine, tmp_path):
    extra = ",0.5,1\n1,,1\n1,0.5,NaN\n1,0.5,inf\n1,3,1\n901,0.5,1\n901,0.5,3\n902,0.5,2\n903,0.5,\n"
    (tmp_path / "in.csv").write_text(EXAMPLE.read_text() + extra)
    record = job(
        "run",
        tmp_path / "in.csv",
        tmp_path / "out",
        *QUICK_FLAGS,
        "--domain",
        0,
        1,
        "--no-curves",
        engine=engine,
    )
    assert record["rows_dropped"] == {
        "missing_id": 1,
        "missing_time": 1,
        "missing_value": 2,
        "infinite": 1,
        "outside_domain": 1,
    }
    assert record["rows_read"] == record["n_observations"] + 6 + record["rows_averaged"]
    assert (record["n_subjects"], record["subjects_without_observations"]) == (302, 1)
    averaged, single = by_id(tmp_path / "out" / "depth").iloc[-2:, :-1].itertuples(index=False)
    assert averaged[1:] == single[1:] and single.n_obs == 1
    assert not (tmp_path / "out" / "curves").exists()


def test_flags_win_over_the_settings_file(tmp_path, capsys):
    config = tmp_path / "job.toml"
    config.write_text('engine = "memory"\nbootstrap = 2\ngrid-size = 7\ndomain = [0, 1]\n')
    assert (
        cli(
            "run",
            "--config",
            config,
            "--input",
            EXAMPLE,
            "--output",
            tmp_path / "out",
            "--grid-size",
            9,
        )
        == 0
    )
    record = json.loads((tmp_path / "out" / "run.json").read_text())
    assert (record["settings"]["bootstrap"], len(record["grid"])) == (2, 9)
    config.write_text("grid_sise = 7")
    assert "did you mean 'grid_size'" in refusal(capsys, "run", "--config", config)


def test_the_shipped_settings_are_valid():
    for path in (ROOT / "conf").glob("*.toml"):
        assert Settings.of(command_line._read_config(path)).output
    for task in json.loads((ROOT / "conf" / "databricks-job.json").read_text())["tasks"]:
        script, flags = task["spark_python_task"].values()
        parsed = command_line._parser().parse_args([script.split("/")[-1][:-3], *flags])
        assert parsed.overwrite and parsed.input_table


def test_every_setting_is_in_the_manual():
    manual = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    assert [own.name for own in fields(Settings) if flag(own.name) not in manual] == []


@pytest.mark.deployment
def test_the_readmes_example_runs_on_a_spark_of_its_own(tmp_path):
    command = "scripts/sparsedepth run --config conf/example.toml"
    assert command in (ROOT / "README.md").read_text()
    done = subprocess.run(
        [*command.split(), "--output", tmp_path, "--engine", "spark"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("300 subjects") and "predict ..." in done.stderr
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["engine"] == "spark"


def test_the_installed_command_raises_on_failure_alone(tmp_path, monkeypatch):
    (entry,) = entry_points(group="console_scripts", name="sparsedepth")
    run = [
        "sparsedepth",
        "run",
        "--engine",
        "memory",
        "--output",
        str(tmp_path),
        "--bootstrap",
        "0",
    ]
    monkeypatch.setattr("sys.argv", [*run, "--input", str(EXAMPLE)])
    assert entry.load()() is None
    with pytest.raises(SystemExit, match="2"):
        entry.load()()
