"""Opening an HDF5 file to read it, whoever else has it open."""

from __future__ import annotations

from typing import Any

import h5py


def open_to_read(source: Any) -> Any:
    """Without locks, which many network file systems lack.

    HDF5 refuses a file that this process has open under other locking flags, so we try those too.
    """
    for locking in (False, "best-effort"):
        try:
            return h5py.File(source, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
        except ValueError:  # HDF5 has no such flags before 1.10.7 and 1.12.1
            return h5py.File(source, "r")
    return h5py.File(source, "r", locking=True)
