"""ESRI ASCII grids as programs and people save them, and those that GDAL would misread."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from hpc import InputError
from hpc.case.formulas import MapFile
from hpc.inputs.maps.formats import open_map, reading

HEADER = "ncols 2\nnrows 2\nxllcorner 500\nyllcorner 700\ncellsize 30\n"
BODY = "1 2\n3 4\n"


def opened(text, encoding="utf-8"):
    Path("map.asc").write_bytes(text.encode(encoding))
    return open_map(MapFile(file="map.asc"), "map.asc", None)


def grid(text, encoding="utf-8"):
    """North first, as it is written."""
    source = opened(text, encoding)
    with reading("map.asc"):
        return source.read(tuple(slice(0, length) for length in source.shape))[::-1]


@settings(max_examples=40)
@given(
    values=arrays(
        float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-99, 99) | st.just(np.nan)
    ),
    space=st.sampled_from([" ", "  ", "\t"]),
    decimal=st.sampled_from(".,"),
    count=st.sampled_from(["{}", "{}.0"]),
    no_data=st.sampled_from(["-9999", "NaN", "nan"]),
    title=st.sampled_from(["", "\n", "Végétation, 2026\n\n", "# nrows and ncols by hand\n"]),
    spelled=st.sampled_from([str.lower, str.upper, str.title]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\r\n\r\n", "\t\t\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252"]),
    wrap=st.sampled_from([None, 1, 3, 99]),
)
def test_a_grid_is_read_however_it_was_saved(
    values, space, decimal, count, no_data, title, spelled, line_end, encoding, wrap
):
    rows, columns = values.shape
    if space == "\t" or (wrap or columns) == 1 or values.size == 1:
        values[0, 0] = 1  # GDAL knows a first NaN only by the space after it.
    header = {"ncols": count.format(columns), "nrows": count.format(rows), "cellsize": "0.5"}
    header |= {"xllcenter": "10.25", "yllcenter": "-3", "nodata_value": no_data}
    words = [no_data if np.isnan(v) else f"{v:.17e}" for v in values.ravel()]
    lines = [[spelled(key), text] for key, text in header.items()]
    lines += [words[n : n + (wrap or columns)] for n in range(0, len(words), wrap or columns)]
    text = title + line_end.join(space.join(line).replace(".", decimal) for line in lines)
    np.testing.assert_array_equal(grid(text, encoding), values)
    assert opened(text, encoding).georeference.bounds[:2] == (10, -3.25)


def test_values_keep_double_precision():
    assert grid(f"{HEADER}0.1 16777217\n3000000000 1e300").tolist() == [
        [0.1, 16777217],
        [3e9, 1e300],
    ]
    with rasterio.open("map.asc") as file:
        assert file.dtypes == ("float32",)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (f"{HEADER}1 x\n3 4", 'line 6: "x" is no plain number'),
        (f"{HEADER}1 2\nNA 4", 'line 7: "NA" is no plain number. For no data'),
        (f"{HEADER}1 2\n-nan 4", 'line 7: "-nan"'),
        (f"{HEADER}1 2\n3 null", 'line 7: "null"'),
        (f"{HEADER}1 2\n3 1/2", 'line 7: "1/2"'),
        (f"{HEADER}1 2\n3 1d2", 'line 7: "1d2"'),
        (f"{HEADER}1 2\n3 2,250.5", 'line 7: "2,250.5"'),
        (f"{HEADER}1 2\n3 \x1c4", "line 7.*no plain number"),
        (HEADER.replace(" 700", "\f700") + BODY, "line 4.*not understood"),
        (HEADER.replace("500", "500,5") + "1 2\n3 1.234", "xllcorner 500,5 is ambiguous"),
        (f"{HEADER}#WERT! 2\n3 4", 'line 6: "#WERT!"'),
        (f"{HEADER}# a note\n{BODY}", 'line 6: "#"'),
        (f"{HEADER}1 2\n3 1,234", "line 7.*ambiguous"),
        (f"{HEADER}1,5 2\n3 1.234", "line 6.*ambiguous"),
        (f"{HEADER}1 2\n3\n", "3 values.*2 rows of 2"),
        (f"{HEADER}1 2 3\n4 5 6\n", "6 values.*2 rows of 2"),
        (f"{HEADER}nan\n2 3 4\n", '"nan" after its header'),
        (f"{HEADER}NODATA_value NA\n0 2\n3 4", 'line 6: "NODATA_value NA"'),
        (f"{HEADER}NODATA 3\n{BODY}", "has the header .*nodata\\. It needs"),
        (f"{HEADER}cellsize 5\n{BODY}", "once each"),
        (HEADER.replace("500", "500,000") + BODY, 'line 3: "xllcorner 500,000".*thousands'),
        (HEADER.replace("500", "500 000") + BODY, 'line 3: "xllcorner 500 000"'),
        (HEADER.replace("500", "west") + BODY, 'line 3: "xllcorner west"'),
        (HEADER.replace("30", "-30") + BODY, 'line 5: "cellsize -30"'),
        (HEADER.replace("corner", "centre") + BODY, "has the header .*xllcentre"),
        (HEADER.replace("xllcorner", "xllcenter") + BODY, "has the header .*xllcenter, yllcorner"),
        (HEADER.replace("xllcorner 500\n", "") + BODY, "It needs ncols, nrows, xllcorner"),
    ],
)
def test_what_gdal_would_misread_in_silence_is_refused(text, problem):
    with pytest.raises(InputError, match=problem):
        grid(text)
    with rasterio.open("map.asc", driver="AAIGrid") as file:
        assert file.read(1).shape == (2, 2)


@pytest.mark.parametrize(
    ("text", "encoding", "problem"),
    [
        (HEADER + BODY, "utf-16", "plain ASCII or UTF-8"),
        ((HEADER + BODY).replace(" ", ";"), "utf-8", 'line 1: "ncols;2".*a space'),
        (HEADER + BODY.replace(" ", ";"), "utf-8", 'line 6: "1;2".*spaces between'),
        (HEADER + BODY.replace(" ", ","), "utf-8", "2 values parted by spaces"),
        (HEADER.replace("\nn", "\n n") + BODY, "utf-8", 'line 2: "nrows 2".*Begin the line'),
        (HEADER.replace("ncols 2", "ncols 1.000") + BODY, "utf-8", "line 1.*thousands"),
        pytest.param(HEADER + "1 " * 6_000_000, "utf-8", "line 6 is over 10 MB", id="one line"),
        (HEADER.replace(" 2", " 900") + BODY, "utf-8", r"only \d+ bytes.*900 rows"),
        # A newer GDAL refuses this itself, in its own words.
        (HEADER.replace(" 2", " 9000000") + BODY, "utf-8", r"(?=.*\d+ bytes).*9000000"),
    ],
)
def test_what_gdal_cannot_read_is_named(text, encoding, problem):
    with pytest.raises(InputError, match=problem):
        grid(text, encoding)


@settings(max_examples=100)
@given(st.lists(st.text("12,;.e-nNa#", min_size=1, max_size=3) | st.just("1"), max_size=5))
def test_any_grid_is_read_as_python_reads_it_or_refused(words):
    try:
        found = grid(HEADER + " ".join(["5", "6", *words]) + "\n")
    except InputError as error:
        assert "map.asc" in str(error)
    else:
        np.testing.assert_array_equal(found[1], [float(w.replace(",", ".")) for w in words])


def test_a_prj_file_is_read_in_either_of_esris_forms():
    old = "Projection UTM\nZone 33\nDatum WGS84\nSpheroid WGS84\nUnits METERS\nParameters\n"
    for text in (old, pyproj.CRS(32633).to_wkt("WKT1_ESRI")):
        Path("map.prj").write_text(text)
        assert pyproj.CRS(opened(HEADER + BODY).georeference.crs).to_epsg() == 32633
