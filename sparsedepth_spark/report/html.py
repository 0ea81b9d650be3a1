"""Text, tables and figures as HTML. All text is escaped here."""

import base64
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib import rc_context
from matplotlib.figure import Figure

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"


def image(figure: Figure, description: str, css_class: str = "") -> str:
    """The figure as SVG whose text stays text, so that the browser's fonts draw ids in any
    script."""
    picture = io.StringIO()
    with (
        rc_context({"svg.fonttype": "none", "svg.hashsalt": "sparsedepth"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(_NOT_XML.sub("\ufffd", picture.getvalue()).encode()).decode()
    source = f"data:image/svg+xml;base64,{encoded}"
    return f'<img class="{css_class}" alt="{escape(description)}" src="{source}">'
