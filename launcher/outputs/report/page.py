"""The page: one file that holds its words, its figures and plotly.js, and may fetch nothing."""

import base64
import hashlib
from html import escape
from importlib.util import find_spec
from pathlib import Path
from string import Template

import msgspec

from launcher.files.errors import InputError
from launcher.files.text import read_bytes
from launcher.outputs.report import prose
from launcher.outputs.report.convergence import convergence, cost_by_round
from launcher.outputs.report.diagram import diagram
from launcher.outputs.report.figure import Figure
from launcher.outputs.report.flows import flows
from launcher.outputs.report.profile import profile
from launcher.outputs.report.record import Record
from launcher.outputs.report.traffic import traffic

FIGURES = (diagram, profile, flows, convergence, cost_by_round, traffic)
# One figure at a time, so that the top of a large report shows while the rest is drawn.
DRAW = b"""
(async () => {
  const buttons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  const config = {responsive: true, displaylogo: false, modeBarButtons: buttons};
  for (const plot of document.querySelectorAll(".plot")) {
    await new Promise(resolve => setTimeout(resolve));
    await Plotly.newPlot(plot, {...JSON.parse(plot.nextElementSibling.textContent), config});
  }
  document.body.classList.add("drawn");
})();
"""


def render(record: Record) -> bytes:
    figures, so_far = [make(record) for make in FIGURES], "so there is telemetry but no estimate"
    return fill(record, so_far, prose.headline_figures(record), figures, prose.suspects(record))


def fill(
    record: Record, so_far: str, headline: dict[str, str], plots: list[Figure | None], suspects: str
) -> bytes:
    """The page of any run. `suspects` is HTML, and `so_far` is for `prose.verdict`."""
    scripts = (plotly_js(), DRAW)
    template = Template(Path(__file__).with_name("page.html").read_text("utf-8"))
    page = template.substitute(
        script_hashes=" ".join(map(_hash, scripts)),
        title=escape(record.setup.name),
        subject=prose.subject(record),
        verdict=prose.verdict(record, so_far),
        headline_figures=prose.figure_list(headline),
        remarks=prose.remarks(record),
        command=prose.command(record),
        figures="\n".join(_section(figure) for figure in plots if figure),
        suspects=suspects,
        footer=escape(f"rbj {record.setup.version} · run {record.setup.run}"),
    )
    top, end, rest = page.encode().rpartition(b"</body>")
    return b"".join([top, *(b"<script>%b</script>\n" % script for script in scripts), end, rest])


def _section(figure: Figure) -> str:
    # With no "<" in it, no text can end the element that holds it.
    spec = msgspec.json.encode(figure.spec()).decode().replace("<", "\\u003c")
    return (
        f"<section><h2>{figure.title}</h2><p>{figure.caption}</p>"
        f'<div class="plot" id="{figure.id}"></div>'
        f'<script type="application/json">{spec}</script></section>'
    )


def plotly_js() -> bytes:
    """Found without importing plotly, which would take as long as all the rest."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise InputError("the report needs plotly: pip install plotly")
    return read_bytes(Path(package.origin).parent / "package_data" / "plotly.min.js")


def _hash(script: bytes) -> str:
    # A browser hashes a script once it has made every line end a line feed.
    digest = hashlib.sha256(script.replace(b"\r\n", b"\n")).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
