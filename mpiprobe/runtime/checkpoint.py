"""The checkpoint of a call: what it holds, and when it is saved."""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack

from mpiprobe.aliases import Array, Json
from mpiprobe.errors import InputError
from mpiprobe.io.checkpoint import CheckpointFolder
from mpiprobe.options import Control
from mpiprobe.parallel.rows import Rows
from mpiprobe.runtime import migrations, schema, signals
from mpiprobe.runtime.clock import Clock
from mpiprobe.runtime.notes import Notes
from mpiprobe.runtime.schema import Snapshot

STOP_FILE_SECONDS = 1.0  # between looks for the stop file, to spare the file system
Source = Callable[[], tuple[Snapshot, Mapping[str, Array]]]


class Checkpointer:
    """Does nothing until it is opened. Calls are collective unless they say otherwise.

    `stored` is what an earlier run left. A save stores what `source` returns: a snapshot, and the arrays
    of the pass. Without a source, a save leaves the checkpoint as it is.
    """

    def __init__(self, control: Control, clock: Clock, notes: Notes, cleanup: ExitStack) -> None:
        self.folder, self._interval = control.checkpoint, control.checkpoint_interval
        self._clock, self._notes, self._cleanup = clock, notes, cleanup
        self.stored: Snapshot | None = None
        self._source: Source | None = None
        self._has_probed = False
        self._files: CheckpointFolder | None = None
        self._listener = signals.Listener()
        self._saved_at = self._looked_at = 0.0

    @property
    def source(self) -> Source | None:
        return self._source

    @source.setter
    def source(self, source: Source | None) -> None:
        self._source = source
        if source is not None and not self._has_probed:  # until then, Ctrl-C has nothing to wait for
            self._has_probed = True
            self._cleanup.enter_context(signals.deferring_interrupt(self._listener))

    def open(self, rows: Rows, identity: Json, output: tuple[int, int] | None = None) -> None:
        """`identity` is what must agree for a checkpoint to be this run's, and `rows` gives the layout.

        If the result has another, this rank's part of it has the first index and the length in `output`.
        """
        assert self.folder is not None
        self._listener = self._cleanup.enter_context(signals.listening())
        self._files = files = CheckpointFolder(rows.comm, self.folder, identity, schema.VERSION)
        self._cleanup.callback(files.close)
        if files.state:
            state = migrations.migrate(files.state, files.stored_version, files.array_names)
            own = rows.first, rows.count
            spans = dict.fromkeys(schema.OUTPUT_ARRAYS, output or own)
            self.stored = schema.decode(state, lambda name: files.read(name, *spans.get(name, own)))
        self.must_save()

    def holds(self, name: str) -> bool:
        """Not collective. Return whether the stored pass has this array."""
        return self._files is not None and name in self._files.array_names

    def read(self, name: str, first: int = 0, count: int | None = None) -> Array:
        """Rows first:first + count of an array of the stored pass, or all of it."""
        assert self._files is not None
        return self._files.read(name, first, count)

    def must_save(self) -> None:
        """Save, and raise an error if that fails."""
        if self._files is not None and (self.source is not None or not self._files.exists):
            with self._clock.timing("checkpoint"):
                snapshot, of_pass = self.source() if self.source else (None, {})
                arrays = dict(of_pass)
                self._files.write(schema.encode(snapshot, arrays) or {}, arrays)
        self._saved_at = self._clock.elapsed()

    def save(self) -> None:
        """Where the run has a result, or can go on to one, a failed save must not cost it that."""
        try:
            self.must_save()
        except InputError as error:
            self._saved_at, text = self._clock.elapsed(), f"the run went on without saving: {error}"
            if text not in self._notes.lines and self._files is not None and not self._files.comm.rank:
                logging.getLogger("mpiprobe").warning("mpiprobe: warning: %s", text)
            self._notes.add(text)

    @property
    def is_interrupted(self) -> bool:
        """Not collective. Return whether the request to stop was Ctrl-C."""
        return self._listener.interrupted

    def is_due(self) -> bool:
        """Not collective."""
        return self._clock.elapsed() - self._saved_at >= self._interval

    def is_asked_to_stop(self) -> bool:
        """Not collective. Return whether a signal has come, or rank 0 has seen the stop file."""
        files, now = self._files, self._clock.elapsed()
        if files is not None and not files.comm.rank and now > self._looked_at + STOP_FILE_SECONDS:
            self._looked_at = now
            self._listener.heard |= files.take_stop_request()
        return self._listener.heard
