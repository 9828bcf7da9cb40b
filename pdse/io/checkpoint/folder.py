"""Writing and reading the files of a checkpoint.

Each rank writes its rows of the new basis columns to a file of its own, so no two ranks share a
file on a network file system. Replacing state.npz, which lists the files, then commits them all.
"""

from __future__ import annotations

import functools
import json
import logging
import os
import zlib
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...errors import InputError, PdseError
from ...parallel.runtime import require_version
from ...parallel.team import Team
from ..atomic import replacing, sync_folder
from .claim import COLUMNS, STATE, Claim, appear, new_token
from .migration import migrate
from .schema import FORMAT_VERSION, ArnoldiArrays, BasisState, Document, Segment, State, WindowState

log = logging.getLogger("pdse")


@dataclass(frozen=True)
class Saved:
    state: State | WindowState | BasisState
    ranks: int | None  # of the run that wrote it
    arrays: list[ArnoldiArrays]  # by side, for a State
    members: dict[str, Array] = field(default_factory=dict)  # for a WindowState


@dataclass(frozen=True)
class Piece:
    """A rank's rows of one side's basis, of which the first `final` columns never change."""

    side: int
    rows: slice
    columns: Array
    final: int


def _decode(stored: dict[str, Any], members: dict[str, Array]) -> tuple[Saved, list[Segment]]:
    import pydantic  # slow to import, and needed only to resume

    require_version("pydantic", pydantic.VERSION)
    stored, members = migrate(stored, members)
    document = pydantic.TypeAdapter(Document).validate_python(stored)
    if not isinstance(document.state, State):
        return Saved(document.state, document.ranks, [], members), document.segments
    arrays = [
        ArnoldiArrays(*(members[f"{field.name}_{side}"] for field in fields(ArnoldiArrays)))
        for side in range(len(document.state.identity.sides))
    ]
    if len(document.state.spaces) != len(arrays):
        raise ValueError("its sides and spaces differ in number")
    return Saved(document.state, document.ranks, arrays), document.segments


def _encode(saved: Saved, segments: list[Segment]) -> dict[str, Any]:
    document = json.dumps(asdict(Document(FORMAT_VERSION, saved.ranks, saved.state, segments)))
    members = {"document": np.frombuffer(document.encode(), np.uint8)} | saved.members
    for side, arrays in enumerate(saved.arrays):
        members |= {f"{name}_{side}": array for name, array in vars(arrays).items()}
    return members


def _read_archive(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        members = dict(archive)
    return json.loads(members.pop("document").tobytes()), members


def _is_state(path: Path) -> bool:
    try:
        return {"format_version", "segments"} <= _read_archive(path)[0].keys()
    except Exception:
        return False


class Checkpoint:
    """Call `close` whether or not `open` has succeeded."""

    def __init__(self, path: str, team: Team) -> None:
        self.path, self._team = path, team
        self._claim = Claim(path, team)
        self._folder = self._claim.folder
        self._segments: list[Segment] = []

    def _damaged(self, cause: object) -> InputError:
        return InputError(
            f"the checkpoint {self.path} is damaged or is not a checkpoint: {cause}. It is left as "
            "it is; remove it or give another path."
        )

    def open(self, resume: bool) -> Saved | None:
        """Claim the folder, and return the saved state if there is one to resume from."""
        self._claim.take()
        saved, self._segments = self._team.on_root(self._read_state, resume)
        return saved

    def close(self) -> None:
        self._claim.release()

    def _read_state(self, resume: bool) -> tuple[Saved | None, list[Segment]]:
        folder = self._folder
        has_columns = any(map(COLUMNS.fullmatch, os.listdir(folder)))
        if has_columns and not (self._claim.follows_dead_run or appear(folder, [STATE])):
            raise self._damaged(f"it has columns, but no file {STATE}")
        if not os.path.lexists(folder / STATE):
            self._claim.remove_own_files(but=())  # of a run that died before its first commit
            return None, []
        if not (has_columns or _is_state(folder / STATE)):
            raise self._damaged(f"its file {STATE} is not one of pdse's")
        if not resume:
            log.warning(
                "starting afresh; without resume, the checkpoint %s will be replaced", self.path
            )
            return None, []
        try:
            document, members = _read_archive(folder / STATE)
            if (version := document["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"the checkpoint {self.path} has format version {version}, newer than this "
                    f"pdse reads ({FORMAT_VERSION}). Upgrade pdse."
                )
            saved, segments = _decode(document, members)
            appear(folder, (segment.file for segment in segments))
            for segment in segments:
                if (folder / segment.file).stat().st_size != 8 * segment.rows * segment.columns:
                    raise ValueError(f"{segment.file} has the wrong size")
            return saved, segments
        except PdseError:
            raise
        except Exception as error:  # a damaged archive fails in many ways
            raise self._damaged(" ".join(str(error).splitlines()[:2])) from error

    def read_columns(self, side: int, rows: slice, target: Array) -> None:
        """Fill this rank's rows. A later segment overwrites the last block of an earlier one."""
        appear(self._folder, (segment.file for segment in self._segments))
        for segment in self._segments:
            first = max(rows.start, segment.first_row)
            last = min(rows.stop, segment.first_row + segment.rows)
            if segment.side != side or first >= last:
                continue
            try:
                data = np.memmap(
                    self._folder / segment.file, "<f8", "r", shape=(segment.columns, segment.rows)
                )
            except (OSError, ValueError) as error:
                raise self._damaged(error) from error
            # The rank that holds a segment's first row checks it for all.
            if first == segment.first_row and zlib.crc32(data) != segment.crc32:
                raise self._damaged(f"{segment.file} fails its checksum")
            block = data[:, first - segment.first_row : last - segment.first_row].T
            place = target[first - rows.start : last - rows.start, segment.first_column :]
            place[:, : segment.columns] = block[:, : place.shape[1]]

    def begin(self, saved: Saved, pieces: list[Piece], afresh: bool) -> Callable[[], None]:
        """Start writing in the background. The columns must stay as they are until the commit.

        With `afresh`, all columns are written, since the earlier ones no longer hold.
        """
        token, is_whole = self._team.on_root(self._prepare)
        if afresh or not is_whole:
            self._segments = []
        writer = ThreadPoolExecutor(1)
        jobs = [writer.submit(self._write_piece, token, piece) for piece in pieces]
        return functools.partial(self._finish, saved, token, writer, jobs)

    def _finish(
        self, saved: Saved, token: str, writer: Executor, jobs: list[Future[Segment | None]]
    ) -> None:
        team = self._team
        writer.shutdown()
        try:
            with team.together():
                mine = [segment for job in jobs if (segment := job.result())]
                # Each rank vouches for its own files, which other nodes may see only much later.
                self._require_files(mine)
                new = [segment for part in team.allgather(mine) for segment in part]
                team.on_root(self._commit, saved, self._segments + new, self._segments + mine)
        except OSError:
            with suppress(OSError):  # what was written would only fill the disk further
                for file in self._folder.glob(f"{token}-*.columns") if team.is_root else ():
                    file.unlink()
            raise
        self._segments += new

    def _prepare(self) -> tuple[str, bool]:
        """A name for the new files, and whether the earlier ones are all still there."""
        self._claim.confirm()
        files = {STATE, *(segment.file for segment in self._segments)}
        return new_token(), files <= set(os.listdir(self._folder))

    def _require_files(self, segments: list[Segment]) -> None:
        if not appear(self._folder, (segment.file for segment in segments)):
            raise FileNotFoundError("its files were removed while it was being written")

    def _write_piece(self, token: str, piece: Piece) -> Segment | None:
        first = max((s.final for s in self._segments if s.side == piece.side), default=0)
        data = np.ascontiguousarray(piece.columns[:, first:].T, dtype="<f8")
        if data.size == 0:
            return None
        name = f"{token}-{piece.side}-{self._team.rank}.columns"
        with (self._folder / name).open("wb") as file:
            file.write(data.data)
            file.flush()
            checksum = zlib.crc32(data)
            os.fsync(file.fileno())
        columns, rows = data.shape
        return Segment(
            name, piece.side, piece.rows.start, rows, first, columns, piece.final, checksum
        )

    def _commit(self, saved: Saved, segments: list[Segment], seen: list[Segment]) -> None:
        self._claim.confirm()
        self._require_files(seen)
        sync_folder(self._folder)
        with replacing(self._folder / STATE) as file:
            np.savez(file, **_encode(saved, segments))
        self._claim.remove_own_files(but={segment.file for segment in segments})
