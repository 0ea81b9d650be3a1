"""A job may die at any step of publishing, and `--overwrite` deletes only what it wrote."""

import itertools
import os
import shutil

import pandas as pd
import pytest

from sparsedepth_spark.io import folder
from sparsedepth_spark.io.files import ArrowFiles

from ..helpers import EXAMPLE, QUICK_FLAGS, contents, job, refusal

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    old, new = tmp_path_factory.mktemp("old"), tmp_path_factory.mktemp("new")
    # The earlier result has groups, and so every kind of part.
    source = tmp_path_factory.mktemp("in") / "in.parquet"
    pd.read_csv(EXAMPLE).eval("site = id % 2").to_parquet(source)
    job("run", source, old, *QUICK_FLAGS, "--grid-size", 5, "--by", "site", "--observations")
    job("run", EXAMPLE, new, *QUICK_FLAGS, "--grid-size", 5, "--no-curves")
    return old, new


def publish_and_die(source, output, at_step, renames_folders):
    """Publish in a child process that dies, with no clean-up, before that file operation."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, 9)
        return status == 9
    try:
        steps = itertools.count()

        def mortal(operation):
            return lambda *given: os._exit(9) if next(steps) == at_step else operation(*given)

        for name in ("rename", "delete", "write", "make"):
            setattr(ArrowFiles, name, mortal(getattr(ArrowFiles, name)))
        ArrowFiles.renames_by_copying = (
            not renames_folders
        )  # an object store moves a file at a time
        with folder.publishing(ArrowFiles.at(str(output)), overwrite=True) as staged:
            last = shutil.ignore_patterns("run.json")
            shutil.copytree(source, str(staged), ignore=last, dirs_exist_ok=True)
            (staged / "run.json").write((source / "run.json").read_bytes())
        os._exit(0)
    finally:
        os._exit(1)


def visible(output):
    return {name: content for name, content in contents(output).items() if name[0] != "_"}


@pytest.mark.extended
@pytest.mark.parametrize("renames_folders", [True, False])
@pytest.mark.parametrize("groups", ["replaced", "replacing"])
def test_dying_at_each_step_loses_nothing(results, renames_folders, groups, tmp_path):
    old, new = results if groups == "replaced" else results[::-1]
    incomplete = 0
    for step in itertools.count():
        shutil.copytree(old, output := tmp_path / f"{step}")
        if not publish_and_die(new, output, step, renames_folders):
            break
        whole = (output / "run.json").exists()
        if whole:
            assert visible(output) in (contents(old), contents(new))
        else:
            incomplete += 1
            publish_and_die(new, output, step % 7, renames_folders)  # and again, while recovering
            with pytest.raises(KeyError), folder.publishing(ArrowFiles.at(str(output)), True):
                raise KeyError
            assert contents(output) == contents(old)
        with folder.publishing(ArrowFiles.at(str(output)), overwrite=True) as staged:
            shutil.copytree(new, str(staged), dirs_exist_ok=True)
        assert contents(output) == contents(new)
        assert sorted(os.listdir(output)) == sorted(os.listdir(new))
    assert incomplete > 8 and contents(output) == contents(new)


@pytest.mark.parametrize("renames_folders", [True, False])
def test_a_first_run_that_died_runs_again_without_overwrite(results, renames_folders, tmp_path):
    for step in itertools.count():
        publish_and_die(results[1], output := tmp_path / f"{step}", step, renames_folders)
        if (output / "run.json").exists():
            break
        with folder.publishing(ArrowFiles.at(str(output)), overwrite=False) as staged:
            shutil.copytree(results[0], str(staged), dirs_exist_ok=True)
        assert contents(output) == contents(results[0])
    assert step > 4


def test_overwrite_spares_what_it_did_not_write(results, tmp_path, capsys):
    shutil.copytree(results[0], output := tmp_path / "out")
    run = "run", "--engine", "memory", "--output", output, *QUICK_FLAGS, "--input"
    shutil.copy(EXAMPLE, source := output / "input.csv")
    assert "--overwrite" in refusal(capsys, *run, source)
    job("run", source, output, *QUICK_FLAGS, "--overwrite")
    assert source.read_bytes() == EXAMPLE.read_bytes()

    (output / "depth" / "notes.txt").write_text("mine")
    before = contents(output)
    assert "notes.txt was not written" in refusal(capsys, *run, source, "--overwrite")
    assert "overlaps the input" in refusal(capsys, *run, output / "curves", "--overwrite")
    assert "overlaps the input" in refusal(capsys, *run, tmp_path, "--overwrite")
    assert contents(output) == before

    (output / "run.json").write_text("{}")
    assert "not written by sparsedepth" in refusal(capsys, *run, source, "--overwrite")
    (output / "run.json").unlink()
    assert "not known to be a result" in refusal(capsys, *run, source, "--overwrite")
