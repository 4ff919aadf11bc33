"""Every format of export puts a cell's value at the same place, also with a stride."""

from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

from postprocess import open_run
from tests.runs import run


def places_and_values_in_xdmf(name):
    """The centres of its cells along z, y and x, and a field's values."""
    tree = ElementTree.parse("out.xdmf")
    corner, sizes = (np.array(item.text.split(), float) for item in tree.find(".//Geometry"))
    file, dataset = tree.find(f".//Attribute[@Name='{name}']/DataItem").text.split(":")
    with h5py.File(file) as opened:
        values = opened[dataset][...]
    each = zip(corner, sizes, values.shape, strict=True)
    return [first + (np.arange(count) + 0.5) * size for first, size, count in each], values[0]


@pytest.mark.parametrize("stride", [1, 2, 3])
@pytest.mark.parametrize("ndim", [1, 2])
def test_xdmf_lies_where_the_other_exports_do(ndim, stride):
    domain = {"size": [7, 4][:ndim], "spacing": 0.5, "origin": [100, 20][:ndim]}
    species = {"u": {"initial": ("x", "x + 1000 * y")[ndim - 1]}}
    run(
        {"model": "reaction-diffusion", "domain": domain, "species": species, "time.end": 0}, "r.h5"
    )
    with open_run("r.h5") as opened:
        for suffix in ("xdmf", "nc", "csv", "tif")[: 2 + ndim]:
            opened.export(f"out.{suffix}", time=0, stride=stride)
    (_, y, x), values = places_and_values_in_xdmf("u")
    assert values == pytest.approx(x + 1000 * y[:, None] * (ndim - 1), rel=1e-12)
    with h5py.File("out.nc") as file:
        assert list(file["x"]) == list(x)
    assert set(np.genfromtxt("out.csv", delimiter=",", names=True)["x"]) == set(x)
    if ndim == 2:
        with pytest.importorskip("rasterio").open("out.tif") as file:
            assert file.xy(len(y) - 1, 0) == (x[0], y[0])
            assert file.xy(0, len(x) - 1) == (x[-1], y[-1])
