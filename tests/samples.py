"""Writers of each file format that owe nothing to pdse."""

import io
import tempfile
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

GENERAL = np.array([[1.5, 0, -2, 0], [0, 0, 0, 0], [0.25, 3, 0, 150], [0, 0, 7, 1], [-1, 2, 0, 0]])
SYMMETRIC = np.array([[4.0, 0, -1], [0, 5, 0], [-1, 0, 6]])


def market(banner, *lines):
    return "\n".join([f"%%MatrixMarket matrix {banner}", *lines, ""])


def petsc_binary(matrix, index=">i4", scalar=">f8"):
    rows = sp.csr_array(matrix)
    integers = np.r_[1211216, rows.shape, rows.nnz, np.diff(rows.indptr), rows.indices]
    return integers.astype(index).tobytes() + rows.data.astype(scalar).tobytes()


def _matlab_73_item(group, name, value):
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for field, content in value.items():
            _matlab_73_item(item, field, content)
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.uint16([list(value.encode())]).T), "char"
    elif sp.issparse(value):
        item, kind = group.create_group(name), "double"
        item.attrs["MATLAB_sparse"], item["jc"] = np.uint64(value.shape[0]), np.uint64(value.indptr)
        if value.nnz:
            item["ir"], item["data"] = np.uint64(value.indices), value.data * 1.0
    else:
        item, kind = group.create_dataset(name, data=value.T), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)


def matlab_73(variables):
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder, "file"), "w", userblock_size=512) as file:
            for name, value in variables.items():
                _matlab_73_item(file, name, value)
        return (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM").ljust(
            512, b"\0"
        ) + path.read_bytes()[512:]


def _through(write):
    def writer(matrix):
        write(stream := io.BytesIO(), matrix)
        return stream.getvalue()

    return writer


def _hdf5(stream, matrix):
    with h5py.File(stream, "w") as file:
        if not sp.issparse(matrix):
            file["A"] = matrix
            return
        for name in ("data", "indices", "indptr"):
            file[f"A/{name}"] = getattr(matrix, name)
        file["A"].attrs.update(format=matrix.format, shape=matrix.shape)


def _coordinates(matrix):
    entries = sp.coo_array(matrix)
    lines = [
        f"{i + 1} {j + 1} {v:.16e}" for i, j, v in zip(*entries.coords, entries.data, strict=True)
    ]
    return market(
        "coordinate real general",
        "% a comment",
        "{} {} {}".format(*matrix.shape, entries.nnz),
        *lines,
    ).encode()


def _harwell_boeing(matrix):
    scipy.io.hb_write(stream := io.StringIO(), sp.csc_array(matrix))
    return stream.getvalue().encode()


WRITERS = {
    "market coordinate": _coordinates,
    "market array": lambda m: market(
        "array real general", "{} {}".format(*m.shape), *(f"{v:.16e}" for v in m.T.flat)
    ).encode(),
    "matlab 4": _through(lambda stream, m: scipy.io.savemat(stream, {"A": m}, format="4")),
    "matlab 5": _through(lambda stream, m: scipy.io.savemat(stream, {"A": m})),
    "matlab 7": _through(
        lambda stream, m: scipy.io.savemat(stream, {"A": sp.csc_array(m)}, do_compression=True)
    ),
    "matlab 7.3 dense": lambda m: matlab_73({"A": m}),
    "matlab 7.3 sparse": lambda m: matlab_73({"A": sp.csc_array(m)}),
    "petsc": petsc_binary,
    "petsc 64-bit": lambda m: petsc_binary(m, ">i8"),
    "petsc single": lambda m: petsc_binary(m, scalar=">f4"),
    "petsc 64-bit single": lambda m: petsc_binary(m, ">i8", ">f4"),
    "npy": _through(np.save),
    "npy by columns": _through(lambda stream, m: np.save(stream, np.asfortranarray(m, ">f4"))),
    "npz dense": _through(lambda stream, m: np.savez_compressed(stream, A=m)),
    "npz csc": _through(lambda stream, m: sp.save_npz(stream, sp.csc_array(m))),
    "npz coo": _through(lambda stream, m: sp.save_npz(stream, sp.coo_array(m))),
    "hdf5": _through(_hdf5),
    "hdf5 csr": _through(lambda stream, m: _hdf5(stream, sp.csr_array(m))),
    "harwell-boeing": _harwell_boeing,
    "text": _through(np.savetxt),
}
