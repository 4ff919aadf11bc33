import csv
import json
import re
from pathlib import Path

import pytest

import hpc
from hpc.sweep.points.combinations import sweep_points
from jobs.reproduce import PAPERS, SECTIONS
from jobs.reproduce.claims import Claim, exact, measured, trend
from jobs.reproduce.paper import Paper
from jobs.reproduce.report import write_report
from postprocess.measures import Estimate
from tests.launching import herdsim, herdsim_here


def claims(folder):
    with open(Path(folder, "claims.csv"), encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_agreement_is_decided_by_the_tolerance_alone():
    assert [Claim("", 1, value, 0.1).agrees for value in (0.89, 0.9, 1.1, 1.11)] == [0, 1, 1, 0]
    assert not Claim("", 1, float("nan"), 9).agrees and not Claim("", "01", "1").agrees
    assert measured("", 1, 0.01, Estimate(5, 0.02)).tolerance == 0.07
    assert [trend("", "rises", exact(v)).agrees for v in ([1, 2, 3], [1, 4, 3])] == [True, False]
    assert trend("", "rises", [Estimate(1, 1), Estimate(2, 1)]).computed == "no clear trend"


@pytest.mark.parametrize("name", SECTIONS)
def test_every_case_is_used_and_every_reduction_is_told(name):
    paper = Paper.named(name)
    files = set(map(paper.case_file, paper.experiments))
    assert files == set(next(iter(files)).parent.iterdir())
    for experiment in paper.experiments:
        full, quick = (paper.draft(experiment, quick) for quick in (False, True))
        assert (full != quick) == bool(experiment.reduced)
        assert name == "classics" or full.validated().model == name
        assert not experiment.quick or sweep_points(quick)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_paper_is_paused_and_resumed_on_other_ranks():
    command = "reproduce", "habitat", "-o", "a <b> é"
    assert "paused in habitat" in herdsim(*command, "--walltime", "0:00:00", expect=75).stderr
    assert "habitat: 14 of 17 claims agree" in herdsim(*command, ranks=2).stdout
    folder = Path(command[-1])
    rows, page = claims(folder), (folder / "report.html").read_text("utf-8")
    assert list(rows[0]) == ["paper", "claim", "published", "computed", "tolerance", "agrees"]
    assert (rows[1]["published"], rows[1]["agrees"]) == ("0.000392", "false")
    assert float(rows[1]["computed"]) == pytest.approx(0.018, abs=5e-4)
    assert all(row["claim"] in page for row in rows) and "square-root singularity" in page
    links = re.findall(r'(?:src|href)="(.{5})', page)
    assert links.count("data:") == 14 and all(link[0] in "d#" for link in links)
    assert hpc.load_case(folder / "habitat/cases/full.toml").model == "habitat"
    assert "Leave out --quick" in herdsim_here(*command, "--quick", expect=2).stderr

    findings = json.loads((path := folder / "habitat/findings.json").read_bytes())
    findings["claims"][0]["claim"] = findings["figures"][0]["caption"] = '=1"><script>'
    path.write_text(json.dumps(findings))
    write_report(folder, quick=False)
    assert "<script" not in (folder / "report.html").read_text("utf-8")
    assert claims(folder)[0]["claim"] == "'=1\"><script>"


def test_a_folder_with_someones_report_is_left_alone():
    Path("report.html").write_text("mine")
    assert "Choose another folder" in herdsim_here("reproduce", "-o", ".", expect=2).stderr
    assert [path.name for path in Path().iterdir()] == ["report.html"]


@pytest.mark.papers
@pytest.mark.timeout(900)
def test_the_classics_disagree_only_where_that_is_known():
    herdsim("reproduce", "classics", "--quick", ranks=2, timeout=800)
    rows = claims("papers")
    disagreeing = {row["claim"].split()[0] for row in rows if row["agrees"] == "false"}
    # The mill is chaotic, so another type of CPU may bring it just within the tolerance.
    assert len(rows) == 26 and disagreeing - {"D'Orsogna"} == {"Bramson", "Nowak"}


@pytest.mark.papers
@pytest.mark.timeout(1500)
def test_the_quick_form_disagrees_only_where_that_is_known():
    said = herdsim("reproduce", "--quick", ranks=2, timeout=1400).stdout
    rows = claims("papers")
    assert {row["paper"] for row in rows} == set(PAPERS) and said.count("reduced:") == 10
    outcomes = [row for row in rows if row["claim"].startswith("Table 1:")]
    assert len(outcomes) == 56 and all(row["agrees"] == "true" for row in outcomes)
    for name in PAPERS:
        findings = json.loads(Path("papers", name, "findings.json").read_bytes())
        assert [row for row in findings["claims"] if not (row["agrees"] or row["reason"])] == []
    for row in rows:
        if re.search(r"by simulation|mended|invades|plateau", row["claim"]):
            assert row["agrees"] == "true", row
        if re.search(r"as printed|Eq. \(4.[16]\)|y is lowest", row["claim"]):
            assert row["agrees"] == "false", row
