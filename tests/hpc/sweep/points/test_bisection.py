"""Sweeps that halve a range toward a border."""

import csv
import json
import re
from math import nan
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import hpc
from hpc.sweep import runner
from hpc.sweep.points.bisection import borders_of, points_so_far
from hpc.sweep.points.combinations import Combinations
from postprocess import Unanswerable, open_sweep
from postprocess.figures.sweep import draw_curves
from tests.lattices import epidemic
from tests.launching import herdsim, herdsim_here
from tests.runs import equations

# With an Allee effect, a uniform population lives exactly if it starts above the threshold.
CASE = """model = "reaction-diffusion"
parameters = { threshold = 0.3, start = 0.5 }
species.u = { reaction = "u * (1 - u) * (u - threshold)", initial = "start" }
domain.size = [3]
time = { end = 300, step = 0.05 }

[sweep]
"parameters.threshold" = [0.2, 0.33, 0.71]
"parameters.start" = { from = 0.1, to = 0.95, column = "survivors", border_of = "u", halvings = 5 }
"""
SWEEP = "sweep", "case.toml", "--summary-only"


@pytest.fixture(autouse=True)
def _case():
    Path("case.toml").write_text(CASE)


def change(old, new):
    assert old in CASE
    Path("case.toml").write_text(CASE.replace(old, new))


def assert_exact_borders(folder, halvings=5):
    sweep = open_sweep(folder)
    assert len(sweep.rows) == 3 * (2 + halvings) and sweep.info["status"] == "complete"
    for row, exact in zip(sweep.borders, (0.2, 0.33, 0.71), strict=True):
        assert row["outside"] < exact == row["parameters.threshold"] < row["inside"]
        assert row["inside"] - row["outside"] == pytest.approx(0.85 / 2**halvings)
        assert row["border"] == pytest.approx((row["inside"] + row["outside"]) / 2)
        assert (row["beyond"], row["message"]) == ("none", None)
    with open(Path(folder, "borders.csv")) as file:
        written = [float(row["border"]) for row in csv.DictReader(file)]
    assert written == [row["border"] for row in sweep.borders]
    return sweep


def test_an_exact_border_is_bracketed_and_a_resume_halves_further():
    assert "borders.csv" in herdsim_here(*SWEEP).stdout
    first = assert_exact_borders("case")
    change("halvings = 5", "halvings = 7")
    assert not herdsim_here(*SWEEP, "--resume").stderr
    rows = assert_exact_borders("case", 7).rows
    assert all(row in rows for row in first.rows)  # with their seconds, so none was run again
    assert json.loads(herdsim_here("info", "case", "--json").stdout)["borders"][0]["inside"] > 0.2
    assert "border 3" in herdsim_here("info", "case").stdout


def test_the_figure_has_the_borders():
    hpc.run_sweep("case.toml", "case")
    sweep = open_sweep("case")
    (axes,) = sweep.plot().axes
    assert axes.get_ylabel() == "border in start, with u above"
    assert axes.lines[0].get_xydata().tolist() == [
        [row["parameters.threshold"], row["border"]] for row in sweep.borders
    ]
    bars = [each.get_segments()[0][:, 1].tolist() for each in axes.collections[1:]]
    assert bars == [[row["inside"], row["outside"]] for row in sweep.borders]
    assert sweep.plot("phases").axes[0].collections
    assert sweep.open_run(threshold=0.2, start=0.95).info["regime"] == "uniform"


@pytest.mark.parametrize("kind", [None, "borders"])
def test_a_single_border_is_marked_on_the_curve(kind):
    change("[0.2, 0.33, 0.71]", "[0.33]")
    sweep = open_sweep(hpc.run_sweep("case.toml", "case"))
    (axes,), (found,) = sweep.plot(kind).axes, sweep.borders
    assert axes.lines[-1].get_xdata()[0] == pytest.approx(0.33, abs=0.85 / 2**6)
    assert axes.lines[-1].get_label() == f"border at {found['border']:.6g},\nwith u above"
    starts, shares = axes.lines[0].get_data()
    assert list(shares) == [start > 0.33 for start in starts] and len(starts) == 7
    assert list(sweep.plot(kind, measure="U").axes[0].lines[0].get_ydata()) == list(shares)
    assert not sweep.plot(kind, x="threshold", measure="final_u").axes[0].patches


def test_the_figure_says_if_no_border_was_found():
    change("[0.2, 0.33, 0.71]", "[0.05]")
    (axes,) = open_sweep(hpc.run_sweep("case.toml", "case")).plot().axes
    assert "no border found" in axes.get_legend().get_texts()[0].get_text()


def test_a_curve_has_a_gap_where_no_run_has_a_value():
    rows = [{"r": r, "time": time} for r, time in ((3, 5.0), (2, None), (1, 4.0), (9, None))]
    axes = draw_curves(Figure().add_subplot(), rows, "r", "time")
    places, times = axes.lines[0].get_data()
    assert list(places) == [1, 2, 3, 9]
    assert list(times) == pytest.approx([4, nan, 5, nan], nan_ok=True)
    assert list(axes.lines[-1].get_xdata()) == [2, 9] and axes.get_xlim()[1] > 9


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "flags"), [(2, []), (1, ["--workers", 2])])
def test_ranks_and_workers_find_the_same(ranks, flags):
    change("halvings = 5", "halvings = 2")
    herdsim(*SWEEP, *flags, ranks=ranks)
    assert_exact_borders("case", 2)


def test_a_stop_between_rounds_is_unfinished_and_resumes(monkeypatch):
    do_runs = runner._do_runs

    def one_round(*arguments):
        do_runs(*arguments)
        raise hpc.Paused("killed")

    with monkeypatch.context() as patch, pytest.raises(hpc.Paused):
        patch.setattr(runner, "_do_runs", one_round)
        hpc.run_sweep("case.toml", "case")
    assert open_sweep("case").info["status"] == "unfinished"
    with pytest.raises(Unanswerable, match="finished a bisection"):
        open_sweep("case").plot("borders")
    assert open_sweep("case").plot().axes[0].collections  # the runs so far
    hpc.run_sweep("case.toml", "case", resume=True)
    assert_exact_borders("case")


def test_ends_on_one_side_give_no_border_and_say_so():
    change("to = 0.95", "to = 0.5")
    assert "1 of 3 bisections found no border" in herdsim_here(*SWEEP).stderr
    *found, lacking = open_sweep("case").borders
    assert all(row["border"] for row in found) and lacking["border"] is None
    assert lacking["message"] == "the ends have survivors none and none, and just one must have u"


@pytest.mark.parametrize(("column", "word"), [("regime", "extinct"), ("survivors", "u")])
def test_the_edge_of_unsettled_runs_is_in_doubt_and_the_span_holds_the_border(column, word):
    wanted = {"from": 0.1, "to": 3, "column": column, "border_of": word}
    case = equations(u=("u * (1 - u) - m * u", 0.5)) | {"parameters": {"m": 1}}
    keys = {"domain.size": [3], "time.end": 40, "sweep.parameters.m": wanted}
    (found,) = open_sweep(hpc.run_sweep(hpc.load_case(case, keys), "out")).borders
    low, high = re.search(r"is transient.* from (.*) to (.*)", found["message"]).groups()
    assert float(low) < 1 < found["border"] < float(high)


def test_an_end_that_is_still_changing_asks_for_more_time():
    change("end = 300", "end = 2")
    assert "a later time.end may settle them" in herdsim_here(*SWEEP).stderr


def test_the_status_is_refused_before_any_run():
    change('column = "survivors", border_of = "u"', 'column = "status", border_of = "diverged"')
    with pytest.raises(hpc.InputError, match="takes no side"):
        hpc.run_sweep("case.toml", "case")
    assert not Path("case").exists()


def test_the_column_that_has_the_word_is_suggested():
    change('column = "survivors", border_of = "u"', 'border_of = "extinct"')
    assert 'try column = "regime"' in herdsim_here(*SWEEP).stderr


def test_a_length_stops_at_whole_cells_around_the_smallest_patch():
    case = equations(u=("laplace(u) + u * (1 - u)", 0.5))
    case["edges"] = {side: {"u": {"value": 0}} for side in ("left", "right")}
    wanted = {"from": 1, "to": 8, "column": "survivors", "border_of": "u", "halvings": 30}
    keys = {
        "domain": {"size": [2, 1], "spacing": 0.25},
        "time.end": 400,
        "sweep.domain.size": wanted,
    }
    sweep = open_sweep(hpc.run_sweep(hpc.load_case(case, keys), "out", summary_only=True))
    assert (sweep.borders[0]["outside"], sweep.borders[0]["inside"]) == (3, 3.25)  # around pi
    assert all(abs(x / 2 - y) <= 0.125 for x, y in (row["domain.size"] for row in sweep.rows))
    assert sweep.info["status"] == "complete" and sweep.info["regimes"]["extinct"]


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize("size", [[9, 7], [0.013, 0.05], [640, 250]])
def test_square_cells_divide_each_size_where_the_spacing_is_left_open(size, scale):
    ends = {"from": size[0] / 4, "to": size[0] * 1.0}
    wanted = ends | {"border_of": "CSS", "halvings": 20, "scale": scale}
    keys = {"domain.size": size, "sweep.domain.size": wanted}
    swept, border = Combinations.of(hpc.read_draft({"model": "herd"}, keys)), size[0] / 3**0.5

    def result_of(point):
        is_inside = point.values["domain.size"][0] > border
        return {"status": "complete", "outcome": "CSS" if is_inside else "EXT"}

    points = hpc.sweep_points(points_so_far(swept, hpc.sweep_points, result_of))
    for domain in (point.case.domain for point in points):
        assert domain.size[1] / domain.size[0] == pytest.approx(size[1] / size[0], rel=1e-12)
        assert max(domain.size) / domain.widest_spacing < 100
    assert points[-1].case.domain.size[0] == pytest.approx(border, rel=1e-5)


@pytest.mark.parametrize(("size", "last"), [([30], [40]), ([30, 15], [40, 20]), (9, [40, 40])])
def test_a_lattice_keeps_its_shape(size, last):
    keys = {"domain.size": size, "sweep.domain.size": {"from": 8, "to": 40, "border_of": "R"}}
    assert hpc.sweep_points(hpc.read_draft(epidemic(2), keys))[1].values == {"domain.size": last}


def test_survivors_may_be_named_in_any_order_or_as_a_list():
    for word in ("v + U", ["v", "u"]):
        wanted = hpc.BisectedRange.model_validate(
            {"key": "", "from": 0, "to": 1, "border_of": word}
        )
        assert wanted.matches("u+v") and not wanted.matches("u")


def test_a_run_that_diverged_takes_no_side():
    change("u * (1 - u) * (u - threshold)", "u * (u - threshold)")
    assert "the run at 0.95 diverged" in herdsim_here(*SWEEP).stderr
    assert [row["border"] for row in open_sweep("case").borders] == [None] * 3


def test_a_mistyped_column_loses_no_run():
    change('"survivors"', '"survivers"')
    assert "survivors" in herdsim_here(*SWEEP, expect=2).stderr
    before = open_sweep("case").rows
    Path("case.toml").write_text(CASE)
    herdsim_here(*SWEEP, "--resume")
    rows = assert_exact_borders("case").rows
    assert all(row in rows for row in before if row["status"] == "complete")


def test_borders_go_when_nothing_is_bisected_any_more():
    herdsim_here(*SWEEP)
    herdsim_here(*SWEEP, "--resume", "--set", "sweep.parameters.start=[0.1, 0.95]")
    assert not Path("case/borders.csv").exists() and not open_sweep("case").borders


@pytest.mark.parametrize(
    ("old", "new", "flags", "words"),
    [
        ("[0.2, 0.33, 0.71]", "{ from = 0, to = 1, border_of = 'u' }", [], "only one key"),
        ("to = 0.95", "to = 0.1", [], "two different ends"),
        ("from = 0.1", "scale = 'log', from = 0", [], "ends of one sign"),
        (', border_of = "u"', "", [], "border_of"),
        ("halvings = 5", "count = 5", [], "count"),
        ("halvings = 5", "cell = 5", [], "from, to, border_of"),
        ('"u", h', '"", h', [], "border_of"),
        ("", "", ["--set", "sweep.points.parameters.start=[0.5]"], "also a column"),
        ("", "", ["--part", "0/2"], "--part cannot be combined"),
    ],
)
def test_refusals(old, new, flags, words):
    change(old, new)
    assert words in herdsim_here(*SWEEP, *flags, expect=2).stderr
    assert not Path("case").exists()


def test_one_job_takes_it_and_an_array_does_not():
    submit = "submit", "case.toml", "--dry-run"
    assert "#SBATCH" in herdsim_here(*submit).stdout
    assert "--array cannot be combined" in herdsim_here(*submit, "--array", 2, expect=2).stderr


@given(st.integers(2, 99), st.booleans(), st.sampled_from(["linear", "log"]))
def test_a_key_that_counts_ends_at_neighbours(last_inside, reverse, scale):
    ends = dict(zip(("to", "from") if reverse else ("from", "to"), (2, 100), strict=True))
    wanted = ends | {"border_of": "capture", "halvings": 30, "scale": scale}
    swept = Combinations.of(hpc.read_draft({"model": "swarm", "sweep": {"initial.prey": wanted}}))

    def result_of(point):
        is_inside = point.values["initial.prey"] <= last_inside
        return {"status": "complete", "outcome": "capture" if is_inside else "ring"}

    points = hpc.sweep_points(points_so_far(swept, hpc.sweep_points, result_of))
    rows = [point.values | result_of(point) for point in points]
    (found,) = borders_of(swept.bisected, ["initial.prey"], rows)
    assert (found["inside"], found["outside"]) == (last_inside, last_inside + 1)
    assert found["message"] is None and len(rows) <= 12
