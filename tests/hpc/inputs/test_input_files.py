"""Grids and case files as people save them. Tables have a file of their own."""

import io
import zipfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import hpc
from hpc import InputError
from hpc.inputs.maps.ascii_grid import read_ascii_grid
from hpc.inputs.numbers import parse_number
from hpc.inputs.tables.table import read_table
from hpc.models.loading import read_draft
from hpc.sweep.points.combinations import sweep_points

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r", "\r\n\r\n"])
LETTER_CASES = st.sampled_from([str.lower, str.upper, str.title])


def grid(text, encoding="utf-8"):
    Path("map.asc").write_bytes(text.encode(encoding))
    return read_ascii_grid(Path("map.asc"))[::-1]


@given(
    values=arrays(
        float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-99, 99) | st.just(np.nan)
    ),
    marks=st.sampled_from(
        [(" ", "."), ("  ", ","), (";", ","), ("\t", ","), (",", "."), ("; ", ".")]
    ),
    count=st.sampled_from(["{}", "{}.0", "{}e0"]),
    no_data=st.sampled_from(["-9999", "NaN"]),
    title=st.sampled_from(["", "Végétation, 2026\n\n", "sep=;\n"]),
    spelled=LETTER_CASES,
    line_end=LINE_ENDS,
    encoding=ENCODINGS,
)
def test_a_grid_is_read_however_it_was_saved(
    values, marks, count, no_data, title, spelled, line_end, encoding
):
    (rows, columns), (delimiter, decimal) = values.shape, marks
    header = {"ncols": count.format(columns), "nrows": count.format(rows), "cellsize": "0.5"}
    header["nodata_value"] = no_data
    lines = [[spelled(key), text, *[""] * (columns - 2)] for key, text in header.items()]
    lines += [[no_data if np.isnan(v) else f"{v:.17e}" for v in row] for row in values[::-1]]
    text = line_end.join(delimiter.join(line).replace(".", decimal) for line in lines)
    np.testing.assert_array_equal(grid(title + text, encoding), values)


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


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("1 2\n3", "3 values.*2 rows of 2; line 4 has 1"),
        ("1 2 3\n4 5", "line 3 has 3"),
        ("1 2\n3 x", 'line 4: "x" must be a finite number'),
        ("1 2\n3 1,234", "line 4.*ambiguous"),
        ("1,5 2\n3 1.234", "line 3.*ambiguous"),
        ("#WERT! 2\n3 4", 'line 3: "#WERT!" must be'),
        ("1;2\n;4", 'line 4: "" must be'),
        ("NROWS 3\n1 2", "line 3: NROWS is given twice"),
        ("nodata_value none\n1 2\n3 4", "line 3: NODATA_value"),
    ],
)
def test_a_doubtful_grid_is_refused_with_its_line(body, problem):
    with pytest.raises(InputError, match=problem):
        grid(f"ncols 2\nnrows 2\n{body}")


@given(st.text('12,;" \n.e/-#\0', max_size=30))
def test_any_grid_is_read_or_refused(text):
    try:
        assert grid(f"ncols 2\nnrows 1\n{text}").shape == (1, 2)
    except InputError as error:
        assert "map.asc" in str(error)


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


@pytest.mark.parametrize(
    "read", [hpc.load_case, read_ascii_grid, lambda path: read_table(path, "x")]
)
def test_a_huge_file_is_refused_by_its_size(read):
    with open("huge", "wb") as file:
        file.truncate(10**11)
    with pytest.raises(InputError, match=r"over the limit of (1|200) MB"):
        read(Path("huge"))


def test_a_huge_array_is_refused_by_its_header():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    np.lib.format.write_array_header_1_0(data := io.BytesIO(), header)
    with zipfile.ZipFile("start.npz", "w") as archive:
        archive.writestr("prey.npy", data.getvalue())
    with pytest.raises(InputError, match="over the limit"):
        hpc.run({"model": "swarm", "initial": {"file": "start.npz"}}, "run.h5")
