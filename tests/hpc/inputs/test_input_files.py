"""Case files as people save them. Tables and maps have files of their own."""

import io
import zipfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import hpc
from hpc import InputError
from hpc.inputs.npz import read_arrays
from hpc.inputs.numbers import parse_number
from hpc.inputs.tables.table import read_table
from hpc.models.loading import read_draft
from hpc.sweep.points.combinations import sweep_points

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r", "\r\n\r\n"])
LETTER_CASES = st.sampled_from([str.lower, str.upper, str.title])


def test_letter_case_tells_apart_only_names_of_ones_own():
    own = {"model": "Reaction-Diffusion", "Species": {"u": {"REACTION": "d - D * u"}}}
    own |= {"parameters": {"d": 1}, "SWEEP": {"Parameters.D": [2, 3]}}
    points = sweep_points(read_draft(own, ["PARAMETERS.d=5", "time.END=1", "Time.step=0.1"]))
    assert [point.case.parameters for point in points] == [{"d": 5, "D": 2}, {"d": 5, "D": 3}]
    herd = read_draft("herd-table", ["parameters.d=1", "SWEEP.parameters.MU=[1]"])
    assert list(sweep_points(herd)[0].values) == ["parameters.mu", "parameters.theta"]


def test_two_frames_are_no_start():
    Path("start.csv").write_text("time,species,x,y\n0,prey,1,2\n1,prey,2,3")
    with pytest.raises(InputError, match=r"line 3.*second frame"):
        hpc.run({"model": "swarm", "initial": {"file": "start.csv"}}, "run.h5")


@given(st.integers(-999, 999), st.integers(1, 999), st.sampled_from(["/", " / "]))
def test_a_fraction_is_rounded_once(above, below, bar):
    assert parse_number(f"{above}{bar}{below}") == float(Fraction(above, below))
    assert parse_number(f"{above},5{bar}{below}e-1") == float(Fraction(f"{above}.5") * 10 / below)


@given(
    spelled=LETTER_CASES,
    count=st.sampled_from(["1000", "1e3", "1000.0", '"1e3"', '"1000"']),
    share=st.sampled_from(["0.25", '"1/4"', '"0,25"', '"0.5 / 2"', "25e-2"]),
    flag=st.sampled_from(["true", '"TRUE"']),
    path=st.sampled_from(["cartes/forêt.asc", "cartes\\forêt.asc"]),
    line_end=LINE_ENDS,
    encoding=ENCODINGS,
)
def test_a_case_is_read_however_it_was_saved(spelled, count, share, flag, path, line_end, encoding):
    assume(encoding != "cp1252")  # in which this path is refused
    Path("études/cartes").mkdir(parents=True, exist_ok=True)
    (cover := Path("études/cartes/forêt.asc").absolute()).touch()
    lines = [
        "# Größe",
        spelled('model = "herd"'),
        f"{spelled('seed')} = {count}",
        spelled("[parameters]"),
        f"{spelled('mu')} = {share}",
        f"{spelled('theta = {file')} = '{path}'}}",
        f"{spelled('[time]')}\n{spelled('stop_when_settled')} = {flag}",
        spelled('method = "rk3"\n[edges]\nleft = "no-flux"'),
    ]
    Path("études/case.toml").write_bytes(line_end.join(lines).encode(encoding))
    keys = {"seed": 1000, "parameters": {"mu": 0.25, "theta": {"file": cover}}, "edges": {}}
    keys |= {"model": "herd", "time": {"stop_when_settled": True, "method": "rk3"}}
    assert hpc.load_case("études/case.toml") == hpc.load_case(keys)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('model = "herd"\ninitial.file = "départ.npz"', "line 2.*Save it as UTF-8"),
        ('My first case\nmodel = "herd"', "line 1.*Begin a title"),
        ('model = "herd"\ndomain.size = [20; 30]', "line 2.*by commas"),
        ('model = "herd"\nseed = "1,000"', "no thousands separator"),
    ],
)
def test_a_doubtful_case_is_refused(text, problem):
    Path("case.toml").write_bytes(text.encode("cp1252"))
    with pytest.raises(InputError, match=problem):
        hpc.load_case("case.toml")


@pytest.mark.parametrize("read", [hpc.load_case, lambda path: read_table(path, "x")])
def test_a_huge_file_is_refused_by_its_size(read):
    with open("huge", "wb") as file:
        file.truncate(10**11)
    with pytest.raises(InputError, match=r"over the limit of (1|200) MB"):
        read(Path("huge"))


def test_a_huge_array_is_refused_by_its_header():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    np.lib.format.write_array_header_1_0(data := io.BytesIO(), header)
    for claimed, problem in ((0, "but it has only 128 bytes"), (16 * 10**12, "over the limit")):
        with zipfile.ZipFile("start.npz", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("prey.npy", data.getvalue())
            archive.getinfo("prey.npy").file_size += claimed
        with pytest.raises(InputError, match=problem):
            read_arrays(Path("start.npz"), ["prey"], [])
