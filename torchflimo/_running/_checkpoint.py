"""A folder that keeps a job's fingerprint and its finished chunks, a file each.

A chunk's name and header carry the digest of the fingerprint, so no other file is ever read as
one, replaced or removed.
"""

import os
import re
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from torch import Tensor

from .._archive import Archive, current_versions, read_archive, write_archive
from .._solvers import Status
from .._warnings import warn
from ._backlog import ChunkedJob, Results, Span
from ._fingerprint import (
    Fingerprint,
    differences,
    is_ours_to_change,
    rounding_tolerance,
    take_fingerprint,
)
from ._manifest import MANIFEST, read_manifest
from ._witness import Witness

_MOST_DIFFERENCES_NAMED = 6
_SKETCH = "sketch"  # the array of a chunk by which its model is known again


class Checkpoint:
    """Opening one starts it, or else raises a ValueError unless it belongs to this very job."""

    def __init__(self, folder: str | os.PathLike, job: ChunkedJob) -> None:
        self.folder, self.job = Path(folder).expanduser(), job
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must name a folder, and {folder} is a file.")
        current = take_fingerprint(job)
        if (self.folder / MANIFEST).exists():
            self.run, stored = read_manifest(self.folder)
            self._refuse_changes(stored, current)
        else:
            stored = current
            self.folder.mkdir(parents=True, exist_ok=True)
            self.run = current.digest()[:16]
            content = {"run": self.run, **current._asdict(), "probes": list(current.probes)}
            probes = {f"probe{index}": each for index, each in enumerate(current.probes.values())}
            self._write(MANIFEST, Archive("checkpoint", content, probes, current_versions()))
        self._begun_by = None if stored.by_this_release else stored.version
        self._witness, self._in_doubt = Witness(job), list[int]()
        self._versions = {**current_versions(), "platform": current.platform}

    def note_other_release(self, remaining: int) -> None:
        """Warn if other code than this began the run, of which so many units remain."""
        if self._begun_by is not None:
            warn(
                f"The checkpoint {self.folder} was begun by another version of torchflimo "
                f"({self._begun_by}). This one computes the remaining {remaining:,} of "
                f"{self.job.total:,} {self.job.unit} with the stored settings, and may give "
                "slightly different results. Name a new folder to compute them all alike."
            )

    def finished(self) -> Iterator[tuple[Span, Results]]:
        """The stored chunks, on the CPU. They may overlap. One of another model is refused."""
        pattern, unreadable = rf"chunk-{self.run}-([0-9]+)-([0-9]+)\.flimo", []
        matches = (re.fullmatch(pattern, path.name) for path in self.folder.iterdir())
        for span, name in sorted((Span(int(m[1]), int(m[2])), m[0]) for m in matches if m):
            try:
                archive = read_archive(self.folder / name)
            except ValueError:
                archive = None
            if archive and archive.content == self._label(span):
                chunk = self._completed(archive.tensors, span)
                self._refuse_other_model(span, chunk, archive)
                yield span, chunk
            else:
                unreadable.append(name)
        if self._in_doubt:
            warn(
                f"In the checkpoint {self.folder}, the stored estimates of some data sets, such as "
                f"number {self._in_doubt[0]}, fit the present model far worse than they did. If "
                "you have changed the simulator or its summary, name a new folder."
            )
        for name in unreadable:
            (self.folder / name).unlink(missing_ok=True)
        if unreadable:
            warn(
                f"Damaged chunks in {self.folder} are computed again: {len(unreadable)} in all, "
                f"the first being {unreadable[0]}."
            )

    def store(self, span: Span, chunk: Results) -> None:
        """Keep a chunk, unless the time limit may have cut it short."""
        # The limit also ends further starts and standard errors, which leaves no status.
        late = time.time() > self.job.engine.plan.stopping.deadline
        if not late and not (chunk["status"] == Status.TIME_LIMIT).any():
            arrays = {**chunk, _SKETCH: self._witness.sketch(span, chunk)}
            archive = Archive("chunk", self._label(span), arrays, self._versions)
            self._write(f"chunk-{self.run}-{span.start}-{span.stop}.flimo", archive)

    def _completed(self, stored: Mapping[str, Tensor], span: Span) -> Results:
        """With neutral values for the arrays that the release which stored it did not have."""
        blank = self.job.blank(span.length)
        return {name: stored.get(name, neutral).cpu() for name, neutral in blank.items()}

    def _label(self, span: Span) -> dict[str, object]:
        return {"run": self.run, "start": span.start, "stop": span.stop}

    def _write(self, name: str, archive: Archive) -> None:
        try:
            write_archive(self.folder / name, archive)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the checkpoint {self.folder}: {error.strerror}. The chunks "
                "stored so far are safe. Make room or move the folder, and run again to resume.",
            ) from error

    def _refuse_other_model(self, span: Span, chunk: Results, archive: Archive) -> None:
        engine, sketch = self.job.engine, archive.tensors.get(_SKETCH)
        same_release = archive.versions.get("torchflimo") == self._versions["torchflimo"]
        if is_ours_to_change(engine) and (sketch is None or not same_release):
            return
        if sketch is None:
            changed = self._witness.no_longer_fitted(span, chunk)
            # With spare summaries the loss depends on the weights, which are not stored.
            if engine.plan.n_summaries > engine.settings.n_free:
                self._in_doubt += changed.tolist()
                return
        else:
            tolerance = rounding_tolerance(engine, archive.versions == self._versions)
            changed = self._witness.changed(span, chunk, sketch, tolerance)
        if len(changed):
            raise ValueError(
                f"The checkpoint {self.folder} belongs to another run, which differs in: what the "
                f"simulator and its summary return for data set {int(changed[0])}. Undo the change "
                "to resume it, or name a new folder to start afresh."
            )

    def _refuse_changes(self, stored: Fingerprint, current: Fingerprint) -> None:
        changed = differences(stored, current, self.job)
        if not changed:
            return
        named = "; ".join(changed[:_MOST_DIFFERENCES_NAMED])
        more = "; and more" * (len(changed) > _MOST_DIFFERENCES_NAMED)
        seed = stored.facts["seed"]
        remedy = "Undo the change" if seed == current.facts["seed"] else f"Pass seed={seed}"
        raise ValueError(
            f"The checkpoint {self.folder} belongs to another run, which differs in: {named}"
            f"{more}. {remedy} to resume it, or name a new folder to start afresh."
        )
