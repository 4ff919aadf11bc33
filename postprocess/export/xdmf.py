"""A run as XDMF, for ParaView: a small XML file that points at HDF5 data.

A grid's frame is a virtual dataset in a file beside the XDMF, which maps into the run file; that
works in readers that mishandle XDMF's own hyperslabs. With a mask it is copied there, to be NaN
outside. So are particles, without those that were caught, whose NaN would spoil a viewer's bounds.
"""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import h5py
import numpy as np

from postprocess.export.tables import living_particles
from postprocess.output_files import replacing
from postprocess.reading.run_file import RunReader

# Each dataset's name, the shape of one particle's entry, and its type.
_PARTICLE_COLUMNS = (
    ("position", (3,), "f8"),
    ("vertex", (), "i4"),
    ("is_predator", (), "u1"),
    ("number", (), "i4"),
    ("velocity", (3,), "f8"),
)


def companion_of(output: Path) -> Path:
    """The HDF5 file that goes with an XDMF file. Readers cut its name at a colon and mistreat
    spaces, so odd characters are spelled as their codes."""
    plain = re.sub(r"[^\w.-]", lambda odd: f"+{ord(odd[0]):x}", output.name, flags=re.ASCII)
    return output.with_name(f"{plain}.h5")


def write_xdmf(run: RunReader, output: Path, frames: Sequence[int], stride: int) -> None:
    companion, root = companion_of(output), Element("Xdmf", Version="2.0")
    whole = SubElement(SubElement(root, "Domain"), "Grid", Name=run.model)
    whole.attrib |= {"GridType": "Collection", "CollectionType": "Temporal"}
    # HDF5 looks for a relative source beside the file that maps it, and reads % as a pattern.
    source = os.path.relpath(run.path.resolve(), companion.parent.resolve()).replace("%", "%%")
    with replacing(output) as xml, replacing(companion) as data:
        with h5py.File(data, "w", locking=False) as file:
            for index in frames:
                grid = SubElement(whole, "Grid", Name=run.model, GridType="Uniform")
                SubElement(grid, "Time", Value=repr(float(run.times[index])))
                frame = _Frame(run, index, stride, file.create_group(str(index)), companion.name)
                if run.has_particles:
                    frame.describe_particles(grid)
                else:
                    frame.describe_cells(grid, source)
        indent(root)
        ElementTree(root).write(xml, encoding="utf-8", xml_declaration=True)


class _Frame:
    """Writes one frame's datasets into a group of the companion file, and describes them in the
    XML."""

    def __init__(
        self, run: RunReader, index: int, stride: int, group: h5py.Group, file: str
    ) -> None:
        self._run, self._index, self._stride = run, index, stride
        self._group, self._file = group, file

    def describe_cells(self, grid: Element, source: str) -> None:
        """The grid is a 3D mesh one cell thick, since readers disagree on which plane a 2D mesh
        lies in. `source` is the run file's path from the companion."""
        run, stride, fields = self._run, self._stride, self._run.grid_fields
        axes = run.axes(fields[0])
        shape = (1, 1, *(len(range(0, n, stride)) for n in run.shape(fields[0])))[-3:]
        size = run.spacing * stride  # Each is centred on the cell that it shows.
        corner = (0.0, 0.0, *(float(run.stored(axis)[0]) - size / 2 for axis in axes))[-3:]
        points = _words(length + 1 for length in shape)
        SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=points)
        geometry = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        for numbers in (corner, [size] * 3):
            item = SubElement(geometry, "DataItem", Format="XML", Dimensions="3", Precision="8")
            item.text = _words(numbers)
        for number, field in enumerate(fields):
            if run.stored_mask is None:
                dataset = self._mapped(str(number), field, shape, source)
            else:
                dataset = self._group.create_dataset(str(number), shape, "f8")
                for first, slab in run.slabs(field, self._index, stride, masked=True):
                    rows = slice(first // stride, first // stride + len(slab))
                    dataset[(*[0] * (3 - len(axes)), rows)] = slab
            self._attach(SubElement(grid, "Attribute", Name=field, Center="Cell"), dataset)

    def _mapped(self, name: str, field: str, shape: tuple[int, ...], source: str) -> h5py.Dataset:
        """A virtual dataset, which points at this frame in the run file and copies nothing."""
        run, stored = self._run, self._run.stored(field)
        layout = h5py.VirtualLayout(shape, stored.dtype)
        mapped = h5py.VirtualSource(source, field, stored.shape, stored.dtype)
        frame = () if run.steady else (self._index,)
        layout[...] = mapped[(*frame, *[slice(None, None, self._stride)] * len(run.axes(field)))]
        # A run file that has gone then shows as missing values, not as zeros.
        missing = np.nan if stored.dtype.kind == "f" else 255
        return self._group.create_virtual_dataset(name, layout, missing)

    def describe_particles(self, grid: Element) -> None:
        """The particles are points in 3D, with z = 0."""
        stored = (
            _PARTICLE_COLUMNS if "prey_velocity" in self._run.fields else _PARTICLE_COLUMNS[:-1]
        )
        datasets = {
            name: self._group.create_dataset(name, (0, *inner), kind, maxshape=(None, *inner))
            for name, inner, kind in stored
        }
        position, vertex = datasets["position"], datasets["vertex"]
        for species, numbers, rows in living_particles(self._run, self._index, self._stride):
            held, count = len(vertex), len(rows)
            places, velocities = (np.pad(part, ((0, 0), (0, 1))) for part in np.hsplit(rows, [2]))
            columns = places, held + np.arange(count), np.full(count, species != "prey"), numbers
            for dataset, values in zip(datasets.values(), (*columns, velocities), strict=False):
                dataset.resize(held + count, axis=0)
                dataset[held:] = values
        topology = SubElement(grid, "Topology", TopologyType="Polyvertex", NodesPerElement="1")
        topology.set("NumberOfElements", str(len(vertex)))
        self._attach(topology, vertex)
        self._attach(SubElement(grid, "Geometry", GeometryType="XYZ"), position)
        for name, dataset in list(datasets.items())[2:]:
            kind = {"AttributeType": "Vector"} if dataset.ndim > 1 else {}
            self._attach(SubElement(grid, "Attribute", kind, Name=name, Center="Node"), dataset)

    def _attach(self, parent: Element, dataset: h5py.Dataset) -> None:
        """Add the XML element that points at a dataset."""
        kind = {"f": "Float", "i": "Int", "u": "UChar"}[dataset.dtype.kind]
        item = SubElement(parent, "DataItem", Format="HDF", NumberType=kind)
        item.attrib |= {
            "Precision": str(dataset.dtype.itemsize),
            "Dimensions": _words(dataset.shape),
        }
        item.text = f"{self._file}:{dataset.name}"


def _words(numbers: Iterable[float]) -> str:
    return " ".join(map(str, numbers))
