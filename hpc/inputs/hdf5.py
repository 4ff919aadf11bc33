"""Opens HDF5 files, and finds the other files that hold parts of one."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np


@contextmanager
def open_to_read(path: Path) -> Iterator[h5py.File]:
    """Through a Python file, HDF5 takes no lock and shares nothing with other open handles. But it
    then looks in that same file for what is in any other, and may crash."""
    with path.open("rb", buffering=0) as raw, h5py.File(raw, "r") as file:
        yield file


def files_behind(path: Path) -> list[Path]:
    """Those that an HDF5 file's external links and virtual datasets lead to, which may include
    itself. Raises ValueError for a virtual dataset that HDF5 would misread."""
    found: list[Path] = []
    with open_to_read(path) as file:
        links: dict[str, object] = {}
        file.visititems_links(links.__setitem__)
        for name, link in links.items():
            if isinstance(link, h5py.ExternalLink):
                found.append(path.parent / link.filename)
                _shape_of(link.path, found[-1], f"the link {name}")
            elif isinstance(link, h5py.HardLink) and getattr(file[name], "is_virtual", False):
                found += _parts_of(file[name], path)
    return list(dict.fromkeys(found))


def _parts_of(virtual: h5py.Dataset, path: Path) -> Iterator[Path]:
    """HDF5 gives the fill value, by default 0, both for a part that is lost and between parts."""
    name, parts = f"the virtual dataset {virtual.name[1:]}", virtual.virtual_sources()
    blocks = [_blocks(part.vspace) for part in parts]
    if any(each and h5py.h5s.UNLIMITED in (*each[1], *each[3]) for each in blocks):
        raise ValueError(f"{name} grows with its parts. Save a plain copy of it")
    covered = h5py.h5s.create_simple(virtual.shape)
    covered.select_none()
    for part, block in zip(parts, blocks, strict=True):
        yield (holder := path if part.file_name == "." else path.parent / part.file_name)
        shape, count = _shape_of(part.dset_name, holder, name), part.vspace.get_select_npoints()
        if _blocks(part.src_space):
            fits = np.less(part.src_space.get_select_bounds()[1], shape).all()
        else:
            fits = np.prod(shape) == count
        if not fits:
            raise ValueError(f"{name} needs {part.dset_name} in {holder} in another shape")
        covered.select_hyperslab(
            *block or ((0,) * virtual.ndim, virtual.shape), op=h5py.h5s.SELECT_OR
        )
    fill, markers = virtual.fillvalue, map(virtual.attrs.get, ("_FillValue", "missing_value"))
    if covered.get_select_npoints() < virtual.size and fill == fill and fill not in markers:
        raise ValueError(
            f"{name} has gaps, which would read as {fill}. Make it with fillvalue = nan, or give "
            "its fill value as the attribute _FillValue"
        )


def _blocks(space: h5py.h5s.SpaceID) -> tuple | None:
    """The start, count, stride and block of a selection, unless it is of everything."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return None
    start, stride, count, block = space.get_regular_hyperslab()
    return start, count, stride, block


def _shape_of(inner: str, path: Path, user: str) -> tuple[int, ...]:
    """The file must hold it itself, since HDF5 crashes on references that go in a circle."""
    if path.is_file():
        with open_to_read(path) as file:
            is_own = isinstance(file.get(inner, getlink=True), h5py.HardLink)
            if is_own and not getattr(file[inner], "is_virtual", False):
                return getattr(file[inner], "shape", ())
    raise ValueError(f"{user} needs {inner} in {path}, which is missing or itself only a reference")
