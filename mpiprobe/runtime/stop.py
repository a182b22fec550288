"""When a run saves and when it stops: for a signal, a stop file, or the time limit."""

import numpy as np

from mpiprobe.aliases import Comm
from mpiprobe.errors import Stopped
from mpiprobe.parallel.collective import all_any, all_sum
from mpiprobe.runtime.checkpoint import Checkpointer
from mpiprobe.runtime.clock import Clock
from mpiprobe.runtime.signals import Interrupted

SETUP_SHARE = 0.4  # of a time limit; the rest is kept for probing


class StopPolicy:
    """Calls are collective unless they say otherwise."""

    def __init__(self, comm: Comm, clock: Clock, checkpoint: Checkpointer) -> None:
        self._comm, self._clock, self._checkpoint = comm, clock, checkpoint

    def must_stop(self) -> bool:
        """Not collective."""
        return self._checkpoint.is_asked_to_stop() or self._clock.seconds_left() <= 0

    def pause(self) -> bool:
        """Between two pieces of work: save if it is due, obey a signal, and return whether time is up."""
        checkpoint = self._checkpoint
        mine = [checkpoint.is_asked_to_stop(), self._clock.seconds_left() <= 0, checkpoint.is_due()]
        asked, late, due = all_sum(self._comm, np.array(mine, int))
        if asked:
            checkpoint.must_save()
            resuming = f"the same command resumes from {checkpoint.folder}"
            if all_any(self._comm, checkpoint.is_interrupted):
                raise Interrupted(f"interrupted; {resuming}")
            raise Stopped(f"stopped by a signal; {resuming}")
        if due:
            checkpoint.save()
        return bool(late)

    def is_late(self) -> bool:
        """Return whether the time limit has passed."""
        return all_any(self._comm, self._clock.seconds_left() <= 0)

    def setup_deadline_passed(self) -> bool:
        """Do as `pause` for set-up, which may use only a share of the time."""
        reserve = (1 - SETUP_SHARE) * (self._clock.limit or 0)
        return self.pause() or all_any(self._comm, self._clock.seconds_left() < reserve)

    def has_time_to_factor(self) -> bool:
        """With a checkpoint there is always time: a run that began without a factor would never get one."""
        return not self.setup_deadline_passed() or self._checkpoint.folder is not None

    def usable_seconds(self) -> float | None:
        """Return the time left to plan for.

        With a checkpoint there is none: the limit ends only this part.
        """
        if self._clock.limit is None or self._checkpoint.folder is not None:
            return None
        return self._comm.bcast(self._clock.seconds_left())

    def out_of_time(self) -> Stopped:
        self._checkpoint.must_save()
        if (folder := self._checkpoint.folder) is not None:
            return Stopped(f"the time limit came first; the same command resumes from {folder}")
        return Stopped("the time limit came before there was a result; allow more time, or use a checkpoint")
