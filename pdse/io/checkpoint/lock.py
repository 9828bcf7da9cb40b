"""The lock that gives a checkpoint's folder to one run at a time.

The system's lock on a file ends with its process, so a dead run blocks nothing. But a cluster's
file system may have no such locks, keep them for each node apart, or keep those of a node that has
died. So the holder also touches the file every second, and checks that it is still its own before
it changes anything.
"""

from __future__ import annotations

import fcntl
import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from ...base.policy import current

NAME = ".pdse-lock"

# Chosen: the seconds of silence after which a lock from another node is void, well below the
# 7 minutes that Slurm takes by default to notice a lost node and to start its job again.
_SILENCE = 300.0


class InUse(OSError):
    """Another run holds the lock."""


def _acquire(descriptor: int) -> bool | None:
    """Whether the system has granted its lock, or None if it has none to grant."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _status(path: Path) -> os.stat_result:
    with path.open("rb") as file:  # NFS refreshes what it knows of a file when that is opened
        return os.fstat(file.fileno())


def _holder(path: Path) -> dict[str, object]:
    with suppress(ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}


def _is_abandoned(path: Path, descriptor: int) -> bool:
    is_local = _holder(path).get("host") == socket.gethostname()
    touched, deadline = _status(path).st_mtime, time.monotonic() + current().files.patience
    while True:
        is_granted = _acquire(descriptor)
        if is_local and is_granted:
            return True
        if (is_granted is None or not is_local) and time.time() - touched > _SILENCE:
            return True
        if _status(path).st_mtime != touched:
            return False
        if time.monotonic() > deadline:
            return is_granted is not False
        time.sleep(current().files.pulse / 10)


class Lock:
    """One process holds it for the whole run. Raises InUse, or another OSError."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NAME
        self.follows_dead_run = False
        while True:
            try:
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
                break
            except FileExistsError:
                if self._path.is_symlink():
                    raise InUse(f"its {NAME} is a symbolic link; remove that") from None
                with suppress(FileNotFoundError):  # its holder has just left
                    self._remove_if_abandoned()
        self._released = threading.Event()
        self._pulse = threading.Thread(
            target=self._keep_touching, args=[current().files.pulse], daemon=True
        )
        self._pulse.start()
        try:
            _acquire(self._descriptor)
            holder = {"host": socket.gethostname(), "process": os.getpid()}
            os.write(self._descriptor, json.dumps(holder).encode())
            os.fsync(self._descriptor)
        except OSError:
            self.release()
            raise

    def _remove_if_abandoned(self) -> None:
        # NFS locks only a file that is open for writing; a colleague's may not allow that.
        with self._path.open("r+b" if os.access(self._path, os.W_OK) else "rb") as file:
            if not _is_abandoned(self._path, file.fileno()):
                holder = _holder(self._path)
                where = f" (process {holder.get('process')} on {holder.get('host')})" * bool(holder)
                raise InUse(f"it is in use by another run{where}")
            if os.path.samestat(_status(self._path), os.fstat(file.fileno())):
                self._path.unlink()
                self.follows_dead_run = True

    def _keep_touching(self, pulse: float) -> None:
        while not self._released.wait(pulse):
            _acquire(self._descriptor)  # a second run may have held it briefly, to test it
            with suppress(OSError):
                os.utime(self._descriptor)

    @property
    def is_held(self) -> bool:
        """False once the file has been removed, or another run has taken this one for dead."""
        try:
            return os.path.samestat(_status(self._path), os.fstat(self._descriptor))
        except OSError:
            return False

    def release(self) -> None:
        self._released.set()
        self._pulse.join()
        with suppress(OSError):
            if self.is_held:
                self._path.unlink()
        with suppress(OSError):
            os.close(self._descriptor)
