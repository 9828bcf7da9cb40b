"""Formats that pdse knows but does not read, and how to save the matrix instead."""

from __future__ import annotations

import re

from ...errors import InputError

_UNPACK = "unpack it, or use gzip, bzip2, xz or zip"
_KNOWN = {
    rb"Octave-1-[LB]": "Octave's binary format; save it with -v7, -hdf5 or -text",
    rb"\xd0\xcf\x11\xe0": "Excel's old format; save the sheet as CSV",
    rb"PAR1\x15|ARROW1\0": "Parquet or Arrow; save its columns with numpy.save",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded; use numpy.save or save_npz",
    rb"RD[XA][23]\n|X\n\0\0\0": "R's own format; save it with Matrix::writeMM or write.csv",
    rb"CDF[\x01\x02\x05]": "classic netCDF; convert it to HDF5 with nccopy -k nc4",
    rb"7JL": "Julia's serialization; save it with JLD2, MAT or MatrixMarket",
    rb"\x28\xb5\x2f\xfd": f"Zstandard; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a": f"7-Zip or RAR; {_UNPACK}",
    rb"\$MeshFormat|# vtk DataFile": "a mesh; let the finite-element code write its matrices",
    rb"(?i)[^\n]*\n(rhs|sln|est|evl|evc|svl|svc|ord|geo|avl)[^\n]*\n *\([^\n]*[IE]\d": (
        "a supplementary Rutherford-Boeing file, as for right sides; save it as Matrix Market"
    ),
    rb"[^\n]*\n?(\d+,\d+, +\d+,\d+, +[-+]?\d\.\d+e[-+]\d+\s+){2}": (
        "Abaqus's MATRIX INPUT form, by nodes; write it with *MATRIX OUTPUT, FORMAT=COORDINATE, "
        "and read that as PATH:triplets"
    ),
}


def refuse_known(head: bytes) -> None:
    for pattern, cause in _KNOWN.items():
        if re.match(pattern, head):
            raise InputError(f"it is in none of the formats that pdse reads, but {cause}")
