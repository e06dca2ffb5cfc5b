"""One HTML file with the verdicts and the figures, which needs no network."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import holoviews as hv
import numpy as np
from bokeh.embed import components
from bokeh.resources import Resources

from xletkf._version import __version__
from xletkf.diagnostics.metrics import skill
from xletkf.experiments.reproduction.claims import Archives, fixed_settings
from xletkf.experiments.reproduction.figures import baselines, figures
from xletkf.experiments.reproduction.resampling import (
    ERROR_CEILING,
    RESAMPLES,
    means,
    with_interval,
)
from xletkf.experiments.reproduction.studies import SURFACES, studies
from xletkf.experiments.reproduction.verdicts import Claim
from xletkf.io.atomic import replacing, writable_path

_TITLE = "Non-global parameter estimation using local ensemble Kalman filtering, reproduced"
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #222; max-width: 84em; margin: 2em auto;
       padding: 0 1em; }
p { max-width: 52em; }
table { border-collapse: collapse; margin: 0.5em 0 1.5em; }
th, td { border-bottom: 1px solid #ddd; padding: 0.3em 0.8em; text-align: left;
         vertical-align: top; }
.panels { display: flex; flex-wrap: wrap; gap: 1.5em; }
.warning { background: #fff3cd; padding: 0.8em; }
"""


def write_report(archives: Archives, claims: Sequence[Claim], path: Path) -> None:
    script, drawn = _figures(archives)
    body = [
        f"<h1>{_TITLE}</h1>",
        *_introduction(archives),
        "<h2>Verdicts</h2>",
        *_verdicts(claims),
        *drawn,
        *_second_baseline(archives),
        *_inventory(archives),
    ]
    bokeh = Resources("inline", components=["bokeh", "bokeh-gl"])
    head = [
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<title>{_TITLE}</title><link rel="icon" href="data:,"><style>{_STYLE}</style>',
        # Not render_js, which would also link to the scripts of Panel's unused models.
        *(f"<script>{each}</script>" for each in bokeh.js_raw),
    ]
    page = ['<!DOCTYPE html><html lang="en"><head>', *head, "</head><body>", *body, script]
    with replacing(writable_path(path)) as partial:
        partial.write_text("\n".join([*page, "</body></html>\n"]), encoding="utf-8")


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    return "\n".join(
        ["<table>", row("th", header), *(row("td", each) for each in rows), "</table>"]
    )


def _introduction(archives: Archives) -> Iterable[str]:
    fixed, count = fixed_settings(archives["figure5"]), archives["figure5"].sizes["realization"]
    if count < studies()["figure5"].realizations:
        yield (
            '<p class="warning">This is a quick trial. Its runs are too few and too short for '
            "its verdicts to say anything about the paper.</p>"
        )
    yield _paragraph(
        f"The experiments of Bellsky, Berwald and Mitchell, run by xletkf {__version__}: {count} "
        f"realizations of {fixed['cycles']} cycles, each {fixed['cycle_length']} time units long, "
        f"with the covariance inflated by {fixed['inflation']}, which is "
        f"{fixed['inflation'] ** 0.5:.3g} on the anomalies. Errors are means over the last two "
        f"thirds of a run. No run is left out: an error above {ERROR_CEILING:g}, or a blow-up, "
        f"counts as {ERROR_CEILING:g}."
    )
    yield _paragraph(
        "A claim is reproduced if all its checks hold, and partly if some do. Brackets give 95% "
        f"intervals from {RESAMPLES} bootstrap resamples of the realizations; a number without "
        "them is the same throughout that interval."
    )


def _verdicts(claims: Sequence[Claim]) -> Iterable[str]:
    numbered = list(enumerate(claims, 1))
    yield _table(
        ["", "Claim", "Verdict", "Resamples that agree"],
        [[n, each.statement, each.verdict, f"{each.confidence:.0%}"] for n, each in numbered],
    )
    for number, claim in numbered:
        yield f"<h3>Claim {number}: {claim.verdict}</h3>"
        yield _table(
            ["Check", "Holds", "Resamples in which it holds", "Measured"],
            [
                [
                    each.criterion,
                    "yes" if each.passed else "no",
                    f"{each.support:.0%}",
                    each.evidence,
                ]
                for each in claim.checks
            ],
        )


def _figures(archives: Archives) -> tuple[str, list[str]]:
    drawn = figures(archives)
    script, divs = components(
        {
            f"{number} {name}": hv.render(panel, backend="bokeh")
            for number, figure in drawn.items()
            for name, panel in figure.panels.items()
        }
    )
    parts = []
    for number, figure in drawn.items():
        panels = "".join(f"<div>{divs[f'{number} {name}']}</div>" for name in figure.panels)
        parts += [f"<h2>Figure {number}</h2>", _paragraph(figure.caption)]
        parts.append(f'<div class="panels">{panels}</div>')
    return script, parts


def _second_baseline(archives: Archives) -> Iterable[str]:
    yield "<h2>Skill against an unlocalized field</h2>"
    yield _paragraph(
        "The paper's baseline starts each member with a uniform forcing, which stays uniform. It "
        "cannot represent a field, and that flatters gamma. Here is the forcing's gamma at the "
        "best radius against it, and against unlocalized fields that start as independent noise at "
        "each site or as smooth noise."
    )
    rows = []
    for name, (_, _, setting, _) in SURFACES.items():
        error = means(baselines(archives, name))
        gamma = skill(error.isel(way=0, drop=True), error.isel(way=slice(1, None)))
        for each in gamma.transpose(setting, "way", ...):
            cells = [with_interval(way, 2) for way in each]
            rows.append(
                [name.removeprefix("figure"), f"{setting} = {each[setting].item():g}", *cells]
            )
    yield _table(["Figure", "Setting", *gamma.way.values], rows)


def _inventory(archives: Archives) -> Iterable[str]:
    yield "<h2>Archives</h2>"
    yield _table(
        ["File", "Runs", "Diverged", "Of these, blown up"],
        [
            [
                f"{name}.nc",
                archive.diverged.size,
                int(archive.diverged.sum()),
                int(np.isinf(archive.get("state_rmse", 0.0)).sum()),
            ]
            for name, archive in archives.items()
        ],
    )
