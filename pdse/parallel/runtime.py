"""Starting MPI, PETSc and SLEPc on first use, and checking how they were launched."""

from __future__ import annotations

import atexit
import functools
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy
import threadpoolctl

from .._version import __version__
from ..errors import InputError, PdseError

_INSTALL = (
    "Load your cluster's PETSc and SLEPc modules with their Python bindings, or install "
    "'petsc=*=real*' petsc4py slepc4py mpi4py from conda-forge."
)
# pip enforces these, as pyproject.toml lists them, but a cluster's modules bypass pip.
OLDEST = {
    "mpi4py": "4",
    "petsc4py": "3.22",
    "slepc4py": "3.22",
    "numpy": "1.26",
    "scipy": "1.15",
    "threadpoolctl": "3.5",
    "pydantic": "2.6",
}
# As the vendors name it, and as wheels rename their copies. Its bindings have other endings.
_MPI_LIBRARY = re.compile(
    r"/libmpi(ch)?(_(gnu|cray|intel|nvidia|aocc|amd|ibm)(_\d+)?)?(-[0-9a-f]{8})?\.so[.\d]*$"
)


def require_version(package: str, found: str) -> None:
    def numbers(version: str) -> list[int]:
        return [int(part) for part in re.findall(r"\d+", version)[:2]]

    if numbers(found) < numbers(OLDEST[package]):
        name = {"petsc4py": "PETSc", "slepc4py": "SLEPc"}.get(package, package)
        raise PdseError(f"{name} {found} is too old: pdse needs {OLDEST[package]} or later")


@contextmanager
def _importing(name: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise PdseError(f"cannot import {name} ({reason}). {_INSTALL}") from error


@_importing("mpi4py")
def _load_mpi() -> Any:
    import mpi4py

    for package in (mpi4py, np, scipy, threadpoolctl):
        require_version(package.__name__, package.__version__)
    from mpi4py import MPI

    return MPI


def _load_pkl5() -> Any:
    from mpi4py.util import pkl5

    return pkl5


@_importing("slepc4py")
def load_slepc() -> Any:
    import slepc4py

    require_version("slepc4py", slepc4py.__version__)
    from slepc4py import SLEPc

    return SLEPc


class LazyModule:
    """Stands for a module whose import would start MPI, and loads it on first use."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self._load = load

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._load(), name)
        setattr(self, name, value)
        return value


def loaded_petsc() -> Any:
    """petsc4py.PETSc if something has started it, else None."""
    module = sys.modules.get("petsc4py.PETSc")
    return module if module and module.Sys.isInitialized() else None


def free_garbage(comm: Comm) -> None:
    """Destroy the PETSc objects that all ranks have let go of. Collective."""
    if petsc := loaded_petsc():
        petsc.garbage_cleanup(comm)


def _own_options(arguments: Sequence[str]) -> list[str]:
    """The -pdse_* and -log_view options among a program's arguments, with their values."""
    chosen: list[str] = []
    wanted = False
    for argument in arguments:
        is_name = bool(re.match(r"--?[A-Za-z]", argument))
        if argument.lower().startswith(("-pdse_", "-log_view")) or (wanted and not is_name):
            chosen.append(argument)
            wanted = is_name
        else:
            wanted = False
    return chosen


def start_petsc(comm: Comm = None, arguments: Sequence[str] | None = None) -> Any:
    """Start PETSc unless the program has. That is collective, so it involves only `comm`."""
    with _importing("petsc4py"):
        import petsc4py.lib
    require_version("petsc4py", petsc4py.__version__)  # which is built for the same PETSc
    petsc = loaded_petsc()
    if petsc is None:
        is_subset = comm is not None and comm.size < MPI.COMM_WORLD.size
        own = comm.Dup() if is_subset else MPI.COMM_WORLD
        with _importing("petsc4py"):
            petsc = petsc4py.lib.ImportPETSc()  # which, unlike an import, does not start it
        check_one_mpi_library(_mapped_files())
        options = _own_options(sys.argv[1:]) if arguments is None else arguments
        petsc4py.init(["pdse", "-no_signal_handler", *options], comm=own)
    if np.dtype(petsc.ScalarType) != np.float64:
        raise PdseError(
            f"this PETSc computes with {np.dtype(petsc.ScalarType)}, but pdse needs real double "
            f"precision. {_INSTALL}"
        )
    return petsc


Comm: TypeAlias = Any  # an mpi4py or a PETSc communicator

MPI: Any = LazyModule(_load_mpi)
pkl5: Any = LazyModule(_load_pkl5)


def start_slepc(comm: Comm) -> None:
    """Load SLEPc on all ranks of `comm`, and involve no others.

    slepc4py registers a collective clean-up of PETSc's whole world for the program's exit. If only
    some ranks have loaded it, they wait there for ever.
    """
    register = atexit.register
    if comm.size < start_petsc().COMM_WORLD.size:
        atexit.register = lambda function, *_, **__: function  # type: ignore[assignment]
    try:
        load_slepc()
    finally:
        atexit.register = register


def _mapped_files() -> list[str]:
    maps = Path("/proc/self/maps")
    return [line.split()[-1] for line in maps.read_text().splitlines()] if maps.exists() else []


def check_one_mpi_library(mapped_files: Sequence[str]) -> None:
    found = sorted(set(filter(_MPI_LIBRARY.search, mapped_files)))
    if len(found) > 1:
        raise InputError(
            f"mpi4py and PETSc use different MPI libraries: {' and '.join(found)}. "
            "Rebuild mpi4py with the mpicc that built PETSc."
        )


@functools.cache
def versions() -> dict[str, str]:
    vendor, number = MPI.get_vendor()
    return {
        "pdse": __version__,
        "PETSc": ".".join(map(str, start_petsc().Sys.getVersion())),
        "MPI": f"{'.'.join(map(str, number))} ({vendor})",
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "Python": sys.version.split()[0],
    }


@functools.cache
def _thread_pools() -> Any:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def threads_for_one_rank(cores: int) -> Iterator[None]:
    """One BLAS thread, or as many as OMP_NUM_THREADS asks for if the rank has the cores."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    wanted = int(asked) if asked.isdigit() else 1
    with _thread_pools().limit(limits=max(1, min(wanted, cores))):
        yield
