import re

import pytest

from .helpers import ROOT

pytestmark = pytest.mark.slow


def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    (tmp_path / "conf").symlink_to(ROOT / "conf")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert capsys.readouterr().out == "".join(re.findall(r"```text\n(.*?)```", page, re.DOTALL))
