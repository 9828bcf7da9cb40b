"""Taking a folder for a run's checkpoints, with the proof that they can be written there."""

from __future__ import annotations

import os
import re
import secrets
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from ...base.policy import current
from ...errors import InputError
from ...parallel.team import Team
from ..atomic import replacing
from .lock import InUse, Lock

STATE = "state.npz"
# Besides the state and the lock, pdse makes only these names, and so removes no others.
COLUMNS = re.compile(r"[0-9a-f]{8}-\d+-\d+\.columns")
_TEMPORARY = re.compile(
    r"[0-9a-f]{8}-\d+\.probe|\.(state\.npz|[0-9a-f]{8}-\d+\.probe)\.[0-9a-f]{8}\.partial"
)


def new_token() -> str:
    return secrets.token_hex(4)


def appear(folder: Path, names: Iterable[str]) -> bool:
    """NFS remembers that a name was absent, until it opens its folder and finds that changed."""
    missing, deadline = set(names), time.monotonic() + current().files.lag
    while True:
        with suppress(OSError):
            os.close(os.open(folder.parent, os.O_RDONLY))
        with suppress(FileNotFoundError):
            missing.difference_update(os.listdir(folder))
        if not missing or time.monotonic() > deadline:
            return not missing
        time.sleep(0.1)


class Claim:
    """`take` is collective. The other methods act on rank 0, which holds the lock."""

    def __init__(self, path: str, team: Team) -> None:
        self._path, self._team = path, team
        self.folder = team.on_root(Path(path).absolute)
        self._lock: Lock | None = None
        self._has_made_folder = False

    @property
    def follows_dead_run(self) -> bool:
        return self._lock is not None and self._lock.follows_dead_run

    def take(self) -> None:
        try:
            with self._team.together():
                self._team.on_root(self._lock_folder)
                self._prove()
        except InUse as error:
            raise InputError(
                f"cannot use the checkpoint {self._path}: {error}. Give each run a path of its own."
            ) from error
        except OSError as error:
            raise InputError(
                f"cannot write the checkpoint {self._path}: {error.strerror or error}"
            ) from error

    def _lock_folder(self) -> None:
        target = Path(os.path.realpath(self.folder))
        try:
            target.mkdir()
            self._has_made_folder = True
        except FileNotFoundError:
            raise OSError(f"the folder {target.parent} does not exist") from None
        except FileExistsError:
            if not target.is_dir():
                raise OSError("it is a file, and not a checkpoint, which is a folder") from None
        self._lock = Lock(self.folder)

    def _prove(self) -> None:
        """Each rank commits a file as a checkpoint would, and must see rank 0's, and it theirs."""
        team, token = self._team, self._team.on_root(new_token)
        names = [f"{token}-{rank}.probe" for rank in range(team.size)]

        def write() -> None:
            with replacing(self.folder / names[team.rank]) as file:
                file.write(bytes(4096))

        def require(files: list[str]) -> None:
            if not appear(self.folder, files):
                raise OSError(
                    "the ranks do not all see the same folder. Give one on a file system that "
                    "the nodes share."
                )

        try:
            with team.together():
                team.on_root(write)
                if not team.is_root:
                    require(names[:1])
                    write()
                team.meet()
                team.on_root(require, names)
        finally:
            with suppress(OSError):
                (self.folder / names[team.rank]).unlink()

    def confirm(self) -> None:
        """Raise OSError if another run has taken the folder. One that has vanished is made anew."""
        if self._lock and self._lock.is_held:
            return
        if (self.folder / STATE).exists():
            raise OSError("its lock has been removed, or another run has taken it over")
        self.release()
        self._lock_folder()

    def remove_own_files(self, but: Collection[str]) -> None:
        with suppress(OSError):
            for name in os.listdir(self.folder) if self._lock and self._lock.is_held else ():
                if (COLUMNS.fullmatch(name) or _TEMPORARY.fullmatch(name)) and name not in but:
                    (self.folder / name).unlink()

    def release(self) -> None:
        if self._lock:
            self._lock.release()
        if self._has_made_folder:
            with suppress(OSError):  # unless it holds something
                os.rmdir(os.path.realpath(self.folder))
        self._lock, self._has_made_folder = None, False
