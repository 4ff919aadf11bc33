"""Works out one paper's claims and figures from its runs, and keeps them in its folder."""

import json
from dataclasses import asdict
from pathlib import Path

import matplotlib

import hpc
from jobs.reproduce.paper import Paper
from jobs.reproduce.results import Results
from postprocess.figures import save_figure
from postprocess.figures.style import STYLE

FINDINGS = "findings.json"
_SCREEN_DPI = 110


def write_findings(paper: Paper, folder: Path, quick: bool) -> None:
    """Write findings.json and figures/ into the paper's folder. The report is made from those
    alone."""
    claims, figures = paper.module("claims"), []
    with Results(folder) as results, matplotlib.rc_context(STYLE):
        rows = [asdict(claim) | {"agrees": claim.agrees} for claim in claims.claims(results)]
        for name, caption, figure in paper.module("figures").plates(results):
            save_figure(figure, folder / "figures" / f"{name}.png", _SCREEN_DPI)
            figure.set_layout_engine("none")
            save_figure(figure, folder / "figures" / f"{name}.pdf")
            figures.append({"name": name, "caption": caption})
    commands = [
        f"herdsim {'sweep' if paper.draft(each, quick).has_sweep else 'run'} "
        f"{paper.name}/cases/{each.name}.toml" + (" --summary-only" if each.summary_only else "")
        for each in paper.experiments
    ]
    found = {
        "name": paper.name,
        "title": paper.title,
        "citation": paper.citation,
        "method": claims.METHOD,
        "reduced": [each.reduced for each in paper.experiments if quick and each.quick],
        "commands": commands,
        "claims": rows,
        "figures": figures,
    }
    hpc.replace_text(folder / FINDINGS, json.dumps(found, indent=1))
