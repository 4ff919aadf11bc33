"""Writes maps through the netCDF library. Arrays here have row 0 in the south."""

import netCDF4
import numpy as np

from hpc.case.formulas import MapFile
from hpc.inputs.maps.formats import open_map
from tests.gis import SOUTH, WEST

TWELVE = np.arange(1.0, 13).reshape(3, 4)
X, Y = WEST + 15 + 30.0 * np.arange(4), SOUTH + 15 + 30.0 * np.arange(3)


def save_netcdf(variables, path="m.nc", format="NETCDF4", **attributes):
    """Each variable is its dimensions, its numbers as they are stored, and its attributes."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(attributes)
        for name, (dimensions, values, own) in variables.items():
            values, own = np.asarray(values), dict(own)
            for dimension, length in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            fill = own.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, tuple(dimensions), fill_value=fill)
            variable[...] = values
            variable.setncatts(own)
    return path


def placed(mapping=None, x=X, y=Y, units="m", values=TWELVE, **attributes):
    """The variables of a map K. `units` may be those of x and of y."""
    of_x, of_y = ({"units": each} if each else {} for each in np.broadcast_to(units, 2).tolist())
    variables = {"x": ("x", x, of_x), "y": ("y", y, of_y), "K": ("yx", values, attributes)}
    if mapping is not None:
        attributes.setdefault("grid_mapping", "crs")
        variables["crs"] = ((), np.int32(0), mapping)
    return variables


def opened(path, **keys):
    return open_map(MapFile(file=path, **keys), "the map", None)


def values_of(path, **keys):
    source = opened(path, **keys)
    return source.at(*map(np.arange, source.plane))
