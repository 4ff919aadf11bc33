"""Writes report.html, claims.md and claims.csv, from the findings of every paper that a folder
holds."""

import base64
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

import hpc
from hpc import InputError
from jobs.reproduce import SECTIONS
from jobs.reproduce.findings import FINDINGS

_COLUMNS = ("claim", "published", "computed", "tolerance", "agrees")

Findings = dict[str, Any]


def write_report(folder: Path, quick: bool) -> list[Findings]:
    papers = [_read(folder / name) for name in SECTIONS if (folder / name / FINDINGS).exists()]
    rows = [
        {"paper": paper["name"]} | {column: claim[column] for column in _COLUMNS}
        for paper in papers
        for claim in paper["claims"]
    ]
    hpc.replace_text(folder / "claims.csv", hpc.as_csv(rows))
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=jinja2.select_autoescape(),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    for name in ("report.html", "claims.md"):
        text = templates.get_template(name).render(
            papers=papers, quick=quick, release=version("herdsim")
        )
        hpc.replace_text(folder / name, text)
    return papers


def _read(folder: Path) -> Findings:
    """A paper's findings as the templates take them: with its pictures inline, its claims sorted
    into tables, and a numbered note for each reason to disagree."""
    try:
        paper = json.loads((folder / FINDINGS).read_bytes())
        for figure in paper["figures"]:
            picture = (folder / "figures" / f"{figure['name']}.png").read_bytes()
            figure["png"] = base64.b64encode(picture).decode()
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"the findings in {folder} are not whole ({error}). Make them again with `herdsim "
            f"reproduce {folder.name}`."
        ) from None
    paper["agreeing"] = sum(claim["agrees"] for claim in paper["claims"])
    paper["tables"], paper["reasons"] = {}, {}
    for claim in paper["claims"]:
        if claim["cell"]:
            table, row, column = claim["cell"]
            paper["tables"].setdefault(table, {}).setdefault(row, {})[column] = claim
        if not claim["agrees"]:
            unknown = (
                "The reduced sizes may be the cause." if paper["reduced"] else "No cause is known."
            )
            reason = claim["reason"] or unknown
            claim["note"] = paper["reasons"].setdefault(reason, len(paper["reasons"]) + 1)
    return dict(paper)
