"""One HTML page that holds its own figures and style, and needs no network."""

import base64
from html import escape
from pathlib import Path

from twistjax._core.paths import steps_of
from twistjax._models.quantities import described
from twistjax._study.findings import Findings
from twistjax._study.summary import results_table, sensitivities_table, summarise
from twistjax._study.wording import Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; margin: 0 auto; padding: 1rem;
       max-width: 56rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: 0.5rem; }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc; }
header { border-left: 6px solid #0072B2; padding-left: 1rem; }
header.bistable { border-color: #E69F00; }
header.unstable { border-color: #D55E00; }
header p { margin: 0.3rem 0; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: 2rem; }
figure { max-width: 30rem; margin: 1rem 0 0; }
img { width: 100%; height: auto; display: block; }
figcaption, .aside { color: #555; font-size: 0.9rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 0.25rem 0.6rem 0.25rem 0; border-bottom: 1px solid #eee; vertical-align: top; }
@media (max-width: 30rem) { table { font-size: 0.8rem; } h1 { font-size: 1.3rem; } }
"""
_LOADS = "The wheels' loads are those of the weight alone, with the centre of mass at ground level."


def document(title: str, parts: list[str]) -> str:
    """A page of these parts, which are HTML. The title is text."""
    head = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
    ]
    return "\n".join([*head, *parts, "</body></html>\n"])


def table(rows: Table) -> str:
    """Of text, whose first row is the heading."""
    line = lambda tag, cells: "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
    return (
        f'<div class="table"><table>{line("th", rows[0])}{"".join(line("td", row) for row in rows[1:])}</table></div>'
    )


def gallery(captions: dict[Path, str]) -> str:
    """The figures, side by side where the page is wide enough."""
    return f'<div class="figures">{"".join(map(_figure, captions, captions.values()))}</div>'


def _figure(file: Path, caption: str) -> str:
    """With the PNG inside it."""
    data = base64.b64encode(file.read_bytes()).decode()
    image = f'<img src="data:image/png;base64,{data}" alt="{escape(caption)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def _results(findings: Findings) -> str:
    return table([["result", "SI units", "remark"], *results_table(findings)])


def digest(findings: Findings) -> str:
    """The verdict and the table of results, for a notebook."""
    headline, *rest = map(escape, [*findings.verdict(), *findings.notes])
    return f"<div><p><strong>{headline}</strong></p><p>{' '.join(rest)}</p>{_results(findings)}</div>"


def page(findings: Findings, source: str, captions: dict[Path, str]) -> str:
    """`source` says where the vehicle came from, and is the user's text."""
    summary = summarise(findings)
    headline, *advice = findings.verdict()
    units = described(type(findings.vehicle), "unit")
    meanings = described(type(findings.vehicle), "meaning")
    inputs = []
    for name, value in summary["vehicle"].items():
        field = str(steps_of(name)[0])
        inputs.append([name, f"{value:.10g} {units.get(field, '')}", meanings.get(field, "")])
    ratios = [f"{name} = {value:.6g}" for name, value in summary.get("dimensionless", {}).items() if name != "mean_v"]
    tolerances = [[name, f"{value:g}"] for name, value in summary["tolerances"].items()]
    parts = [
        f'<header class="{findings.behaviour.stability}"><h1>{escape(headline)}</h1>',
        *(f"<p>{escape(text)}</p>" for text in [*summary["notes"], *advice]),
        f'<p class="aside">Vehicle: {escape(source)}</p></header>',
        "<h2>Results</h2><p>Unless stated, speeds and loads are those of its own gait.</p>",
        _results(findings),
        "<h2>Figures</h2>",
        gallery(captions),
        "<h2>Sensitivities</h2><p>The per cent change in each result for one per cent more of a parameter.</p>",
        table(sensitivities_table(summary)),
        "<h2>Inputs</h2>",
        table([["parameter", "value", "meaning"], *inputs]),
        f"<p>Dimensionless: {escape(', '.join(ratios))}.</p>" if ratios else "",
        "<h2>Tolerances</h2>",
        table([["computation", "tolerance (dimensionless)"], *tolerances]),
        f'<p class="aside">The orbit\'s estimated error is {summary["orbit_error"]:.1e}.',
        "The regime comes from following many pushes to their end, which is evidence and not proof.",
        _LOADS if summary["applicability"] else "",
        f"Made by twistjax {escape(summary['twistjax_version'])}.</p>",
    ]
    return document(f"{summary['model'].capitalize()} analysis: {source}", parts)
