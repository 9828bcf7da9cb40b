"""A matrix as other programs save it. Each writer imitates one program's layout."""

import io
import struct
import tarfile
import zipfile

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from samples import WRITERS, petsc_binary


def entries(matrix, form, base=1):
    return "".join(
        form.format(i + base, j + base, matrix[i, j]) + "\n" for i, j in np.argwhere(matrix)
    )


def rows(matrix, separator, labels=None):
    labels = [[]] * len(matrix) if labels is None else [[str(label)] for label in labels]
    pairs = zip(labels, matrix.tolist(), strict=True)
    return "".join(separator.join([*label, *map(repr, row)]) + "\n" for label, row in pairs)


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        for name, content in members.items():
            (entry := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return stream.getvalue()


def octave_text(matrix, is_sparse=False):
    start = "# Created by Octave 10.3.0\n# name: A\n"
    sizes = "# rows: {}\n# columns: {}\n".format(*matrix.shape)
    if not is_sparse:
        return f"{start}# type: matrix\n{sizes}{rows(matrix, ' ')}\n\n"
    count, lines = np.count_nonzero(matrix), entries(matrix.T, "{1} {0} {2}")
    return f"{start}# type: sparse matrix\n# nnz: {count}\n{sizes}{lines}\n\n"


def octave_hdf5(matrix, is_sparse=False):
    with h5py.File(stream := io.BytesIO(), "w") as file:
        group, columns = file.create_group("A"), sp.csc_array(matrix)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        group["type"] = np.bytes_("sparse " * is_sparse + "matrix")
        if is_sparse:
            for name, size in zip(("nr", "nc", "nz"), (*matrix.shape, columns.nnz), strict=True):
                group[f"value/{name}"] = size
            for name, part in (("cidx", "indptr"), ("ridx", "indices"), ("data", "data")):
                group[f"value/{name}"] = getattr(columns, part)[:, None]
        else:
            group["value"] = matrix.T
    return stream.getvalue()


def jld2(matrix):
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:
        file["A"] = matrix.T
    return (
        b"HDF5-based Julia Data Format, version 0.1.1".ljust(512, b"\0") + stream.getvalue()[512:]
    )


def matlab_with_object(matrix):
    def element(kind, content):
        return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)

    def array(name, code, size, kind, content):
        flags, shape = element(6, struct.pack("<2I", code, 0)), struct.pack("<2i", size, 1)
        return element(14, flags + element(5, shape) + element(1, name) + element(kind, content))

    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    reference = array(b"", 13, 6, 6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    title = element(14, element(6, struct.pack("<2I", 17, 0)) + names + reference)
    content = WRITERS["matlab 7"](matrix)
    return content[:128] + title + content[128:] + array(b"", 9, 8, 2, bytes(8))


def matlab_4_big_endian(matrix):
    header = struct.pack(">5i", 1000, *matrix.shape, 0, 2)
    return header + b"A\0" + matrix.astype(">f8").tobytes("F")


def harwell_boeing(matrix):
    columns = sp.csc_array(matrix)

    def lines(values, each, indent, form):
        parts = [values[at : at + each] for at in range(0, len(values), each)]
        return [indent + "".join(form % value for value in part) for part in parts]

    blocks = [lines(part + 1, 4, " ", "%2d") for part in (columns.indptr, columns.indices)]
    blocks.append(lines(columns.data, 3, "", "%24.16E"))
    header = [
        "title".ljust(80),
        "%14d" * 4 % (sum(map(len, blocks)), *map(len, blocks)),
        "RUA".ljust(14) + "%14d" * 4 % (*matrix.shape, columns.nnz, 0),
        "(1X,4I2)".ljust(16) * 2 + "(3(1P,E24.16))",
    ]
    return "\n".join([*header, *blocks[0], *blocks[1], *blocks[2], ""])


def npz_by_hand(matrix, kind=sp.csr_array):
    parts = {name: getattr(kind(matrix), name) for name in ("data", "indices", "indptr", "shape")}
    np.savez(stream := io.BytesIO(), **parts)
    return stream.getvalue()


def petsc_after_index_set(matrix):
    return np.array([1211218, 3, 2, 0, 1], ">i4").tobytes() + petsc_binary(matrix)


def petsc_without_count(matrix):
    content = petsc_binary(matrix)
    return content[:12] + struct.pack(">i", 2**31 - 1) + content[16:]


def spreadsheet(matrix):
    header = "".join(f",u{column}" for column in range(matrix.shape[1]))
    return f"Input matrix,,\n{header}\n" + rows(matrix, ",", [f"x{i}" for i in range(len(matrix))])


def _market(matrix):
    scipy.io.mmwrite(stream := io.BytesIO(), sp.coo_array(matrix))
    return stream.getvalue()


def _sizes(matrix, form):
    return form.format(*matrix.shape, np.count_nonzero(matrix)) + "\n"


# With what follows the path.
PROGRAMS = {
    "spconvert": (lambda m: entries(m, "{} {} {}") + _sizes(m, "{} {} 0"), ":triplets"),
    "triplets from 0": (lambda m: entries(m, "{},{},{}", 0), ":triplets"),
    "triplets below sizes": (lambda m: _sizes(m, "{} {} {}") + entries(m, "{} {} {}"), ":triplets"),
    "abaqus": (lambda m: entries(m, "{} {} {: .15e}"), ":triplets"),
    "hypre": (
        lambda m: f"0 {len(m) - 1} 0 {m.shape[1] - 1}\n" + entries(m, "{} {} {:.14e}", 0),
        ":triplets",
    ),
    "mfem": (lambda m: _sizes(m, "% size {} {}\n% Non Zeros {}") + entries(m, "{} {} {:.14e}"), ""),
    "deal.II": (lambda m: entries(m, "({},{}) {}", 0), ""),
    "octave text": (octave_text, ""),
    "octave text sparse": (lambda m: octave_text(m, True), ":A"),
    "octave hdf5": (octave_hdf5, ":A"),
    "octave hdf5 sparse": (lambda m: octave_hdf5(m, True), ""),
    "jld2": (jld2, ""),
    "matlab with an object": (matlab_with_object, ":A"),
    "matlab 4 big-endian": (matlab_4_big_endian, ""),
    "zip": (lambda m: zipped({"README": "1 2", "__MACOSX/._A": "3", "A.mtx": _market(m)}), ""),
    "suitesparse": (lambda m: tarred({"a/a_b.mtx": _market(m.T), "a/a.mtx": _market(m)}), ""),
    "harwell-boeing 1X": (harwell_boeing, ""),
    "npz by rows": (npz_by_hand, ""),
    "npz by columns": (lambda m: npz_by_hand(m, sp.csc_array), ""),
    "petsc after an index set": (petsc_after_index_set, ":1"),
    "petsc without a count": (petsc_without_count, ""),
    "row labels": (spreadsheet, ""),
    "empty columns": (lambda m: ",,\n" + rows(m, ",,", [""] * len(m)), ""),
    "title with a digit": (lambda m: "2D plate,\n" + rows(m, ","), ""),
}


def saved_by(program, matrix):
    write, suffix = PROGRAMS[program]
    content = write(matrix)
    return content.encode() if isinstance(content, str) else content, suffix
