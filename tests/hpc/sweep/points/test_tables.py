"""Sweeps over a table of points."""

from pathlib import Path

import pytest

import hpc
from hpc.case.formulas import warn_once
from postprocess import open_sweep
from tests.launching import herdsim_here

CASE = """model = "reaction-diffusion"
parameters = { r = 1, K = 1, k = 1 }
species.u = { reaction = "r * u * (k - u / K)", initial = 0.5 }
domain.size = [3]
time.end = 40
"""


@pytest.fixture(autouse=True)
def _case():
    Path("case.toml").write_text(CASE)
    warn_once.cache_clear()


def points(table, *overrides):
    Path("t.csv").write_text(table, "utf-8")
    draft = hpc.read_draft("case.toml", ["sweep.points.file=t.csv", *overrides])
    return [point.values for point in hpc.sweep_points(draft)]


def test_each_row_is_a_run_and_a_resume_adds_rows():
    Path("t.csv").write_text("parameters.K,k\n2,3\n5,0.5\n")
    command = "sweep", "case.toml", "--points", "t.csv", "--summary-only"
    herdsim_here(*command)
    first = open_sweep("case").rows
    Path("t.csv").write_text("parameters.K,k\n2,3\n7,1\n5,0.5\n")
    herdsim_here(*command, "--resume")
    rows = open_sweep("case").rows
    assert [row["final_u"] for row in rows] == pytest.approx([6, 7, 2.5], rel=1e-6)
    assert rows[::2] == first
    herdsim_here("plot", "case", "--kind", "curves", "--x", "K", "-o", "a.svg")
    drawn = Path("a.svg").read_text()
    assert "k = " not in drawn and "k varying too" in drawn


@pytest.mark.parametrize(
    "table",
    [
        "K,k\n1.5,2\n3,4\n",
        ",K,k\n0,1.5,2\n1,3,4\n",
        '"K" "k"\n"1" 1.5 2\n"2" 3 4\n',
        "My design\n\nParameters.K;parameters.k (1/d)\n1,5;2\n3;4\n",
        "K\tk\tnotes\nkg\t1/d\t\n1.5\t2\tlow\n3\t4\thigh\n",
        "site,K,k\nA,1.5,2\nB,3,4\nMean,2.25,3\n",
    ],
)
def test_tables_as_programs_save_them(table):
    assert [list(each.items()) for each in points(table)] == [
        [("parameters.K", 1.5), ("parameters.k", 2)],
        [("parameters.K", 3), ("parameters.k", 4)],
    ]


def test_a_row_that_happens_to_be_a_sum_or_words_is_a_point():
    assert len(points("K,k\n1,2\n3,4\n4,6\n")) == 3
    table = 'domain.boundary,domain.size,r\nperiodic,"[4, 2]",1 + x\nno-flux,5,2\n'
    assert [list(each.values()) for each in points(table)] == [
        ["periodic", [4, 2], "1 + x"],
        ["no-flux", [5], 2],
    ]


def test_rows_combine_with_a_sweep_and_give_way_to_set():
    found = points(
        "K,k\n2,3\n4,5\n", "sweep.seed=[1, 2]", "sweep.parameters.K=[9]", "parameters.k=7"
    )
    assert found == [{"parameters.K": K, "seed": seed} for K in (2, 4) for seed in (1, 2)]


def test_what_is_passed_over_is_said(caplog):
    assert len(points("K,k,site\n2,3,a\n2,3,b\n")) == 1
    assert '"site"' in caplog.text and "1 point(s) repeat" in caplog.text
    assert len(points("K\n2\n2\n2\n")) == 1 and "2 point(s) repeat" in caplog.text


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ("K,parameters.rr\n1,2\n", "parameters.rr"),
        ("K,time.ends\n1,2\n", "time.ends"),
        ("K,k\n1,\n2,3\n", "line 2: parameters.k"),
        ("1,2\n3,4\n", "needs a header"),
        ("K,parameters.K\n1,2\n", "two columns"),
        ("K,k\n", "no rows"),
    ],
)
def test_a_faulty_table_is_refused(table, problem):
    with pytest.raises(hpc.InputError, match=problem):
        points(table)


def test_a_case_may_name_its_table_and_a_job_script_passes_one_on(tmp_path):
    (folder := Path("study")).mkdir()
    (folder / "t.csv").write_text("K,k\n2,3\n")
    (folder / "case.toml").write_text(CASE + '[sweep]\npoints = { file = "t.csv" }\n')
    assert hpc.swept_values(hpc.read_draft("study/case.toml")) == {
        "parameters.K": [2],
        "parameters.k": [3],
    }
    script = herdsim_here("submit", "case.toml", "--points", "study/t.csv", "--dry-run").stdout
    assert str(tmp_path / "study" / "t.csv") in script and " sweep " in script
