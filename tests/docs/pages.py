"""The examples of the README and the manual. A `text` block is the output of the block before."""

import re
import shlex
from typing import NamedTuple

from ..helpers import ROOT

PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))}


class Example(NamedTuple):
    language: str
    code: str
    output: str | None

    @property
    def commands(self):
        lines = self.code.replace("\\\n", " ").replace("&&", "\n").splitlines()
        return [words for line in lines if (words := shlex.split(line, comments=True))]


def examples(page):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page].read_text(), re.DOTALL | re.MULTILINE)
    following = [*blocks[1:], ("", "")]
    return [
        Example(*block, after[1] if after[0] == "text" else None)
        for block, after in zip(blocks, following, strict=False)
        if block[0] in ("python", "sh")
    ]
