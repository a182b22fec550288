"""The probing loop.

Round by round, each group takes a batch of consecutive vectors, and the results go to the ranks that own
the input's rows. So the work done is always a prefix of the vectors, in a form that depends on neither the
ranks nor the groups.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError, Overflow
from mpiprobe.estimators.vectors import Probes
from mpiprobe.estimators.wrappers import Complement, Congruence, Wrapper
from mpiprobe.factors.incomplete.sampling import Samples
from mpiprobe.functions import EPSILON
from mpiprobe.krylov.engine import Recurrence
from mpiprobe.krylov.groups import EngineGroups
from mpiprobe.krylov.quadrature import Projection, Tridiagonal
from mpiprobe.krylov.stopping import Outcome, Solver
from mpiprobe.options import FixedDistance
from mpiprobe.parallel.collective import all_any, fail_together
from mpiprobe.parallel.exchange import RowForm, even_starts
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context
from mpiprobe.runtime.schema import LEDGER, MOMENTS_KEY

SETTLED = 1e-12  # relative; the engines promise to agree to about this


class Sink(Protocol):
    follows_arnoldi: bool = True  # whether a fixed number of steps must give Arnoldi's result

    def add(self, batch: range, rows: Array, block: Array) -> None:
        """Not collective. Take f(B)v of a batch on some of this rank's rows. Batches come in order."""

    def settle(self, vectors: range) -> None:
        """Collective. The batches of these vectors have all come, and their blocks are about to be reused."""
        return


@dataclass
class _BatchResult:
    outcome: Outcome
    projection: Projection | None
    cut_short: bool
    block: Array | None = None
    drifted: int = 0


class ProbingPass:
    """The probing of one problem with one set of vectors. All methods are collective.

    Every rank has the `outcome` of each vector that is `done`, and with `keep` its projected matrix.
    The sink gets f(B)v less the `subtracted` combination of Krylov vectors. A `patient` pass
    does not cut its steps short when time is up.
    """

    def __init__(
        self,
        context: Context,
        problem: Problem,
        groups: EngineGroups,
        probes: Probes,
        solver: Solver,
        sink: Sink | None = None,
        keep: bool = False,
        subtracted: Callable[[Projection], Array] | None = None,
        patient: bool = False,
    ) -> None:
        self.context, self.problem, self.groups = context, problem, groups
        self.solver, self.sink, self._subtracted = solver, sink, subtracted
        self.done, self._ledger = 0, Outcome.empty(0, len(solver.functions), solver.moments)
        self._recurrence = groups.recurrence
        self._redoes_drifted = groups.arnoldi_fits and (sink is None or sink.follows_arnoldi)
        self.unsettled = 0.0  # with signs and fixed steps, the most that the last steps changed a result
        if solver.steps.drift:
            assert solver.spectrum is not None
            self._recurrence = groups.in_single(solver.spectrum)
        self.projections: list[Projection] | None = [] if keep else None
        self._must_stop = context.checkpoint.is_asked_to_stop if patient else context.stop.must_stop
        self._colors = probes.colors
        self._held, self._origin = probes.held_by(groups.group), groups.group.origin
        complement = None if problem.nullspace is None else Complement(problem, groups.group)
        congruence = None if problem.stretch is None else Congruence(problem)
        self._wrappers: list[Wrapper] = [one for one in (complement, congruence) if one]  # outermost first
        self._samples = None
        if problem.sampler is not None:
            project = None if complement is None else complement.project
            combine, self._origin = probes.sampled_by(groups.group)
            self._samples = Samples(problem.sampler, problem.factor, context.options.seed, project, combine)

    def _solve(self, recurrence: Recurrence, batch: range) -> _BatchResult:
        solver, group, f = self.solver, self.groups.group, self.solver.functions[0]
        write_probes = self._held.fill(group, batch)

        def fill(block: Array) -> None:
            write_probes(block)
            for wrapper in self._wrappers:
                wrapper.before(block)

        for wrapper in self._wrappers:
            solver = wrapper.stricter(solver)
        result = _BatchResult(*solver.solve(recurrence, group.comm, fill, len(batch), self._must_stop))
        result.outcome.rounding *= self.problem.growth * self.problem.operator.rounding_unit / EPSILON
        if solver.products:
            assert result.projection is not None
            with fail_together(group.comm):
                coefficients = result.projection.coefficients(f)
                if not np.isfinite(coefficients).all():
                    result.projection.require_domain(f)
                    raise Overflow(f"{f.name} overflows on this matrix; scale or shift it")
            if self._subtracted is not None:
                coefficients = coefficients - self._subtracted(result.projection)
            result.block = recurrence.combine(coefficients)
        for wrapper in reversed(self._wrappers):
            wrapper.after(result.block, result.outcome)
        return result

    def _sample(self, samples: Samples, batch: range) -> _BatchResult:
        """Samples of the diagonal, in place of f(B)v. The reduction knows their errors."""
        recurrence, outcome = self.groups.recurrence, Outcome.empty(len(batch), 1)
        recurrence.release()
        recurrence.matvecs += samples.sampler.degree * len(batch)
        outcome.steps[:] = samples.sampler.degree + 1
        return _BatchResult(outcome, None, False, samples.draw(batch))

    def _last_changes(self, result: _BatchResult) -> Array:
        """Return by how much the last quarter of the steps has changed the result of each lane."""
        now, f, steps = result.projection, self.solver.functions[0], int(result.outcome.steps.max())
        assert now is not None
        before = now.head(steps - max(2, steps // 4))
        if self.solver.products:
            change = now.coefficients(f)
            change[:, : before.steps.max()] -= before.coefficients(f)
        else:
            change = (now.forms(f) - before.forms(f))[:, None]
        return np.where(now.exact, 0.0, np.linalg.norm(change, axis=1))

    def _drifted(self, result: _BatchResult) -> Array:
        """Return the lanes in which Lanczos has left Arnoldi's path, before converging to where both lead."""
        now, steps = result.projection, int(result.outcome.steps.max())
        if not isinstance(now, Tridiagonal) or steps < 3 or not (lost := now.lost_orthogonality()).any():
            return np.empty(0, int)
        noise = SETTLED * result.outcome.sizes[:, 0] + result.outcome.rounding[:, 0]
        return np.flatnonzero(lost & ~(self._last_changes(result) <= noise))

    def _work(self, batch: range) -> _BatchResult:
        if self._samples is not None:
            return self._sample(self._samples, batch)
        groups = self.groups
        result = self._solve(self._recurrence, batch)
        has_signs = isinstance(goal := self.context.goal, FixedDistance) and goal.signs
        if has_signs and self.solver.steps.tolerances is None and result.outcome.steps.max() > 2:
            with fail_together(groups.group.comm), np.errstate(all="ignore"):
                shares = self._last_changes(result) / result.outcome.sizes[:, 0]
                self.unsettled = np.fmax.reduce(shares, initial=self.unsettled)
        if self.solver.steps.tolerances is None and not groups.engine.keeps_basis:
            # A fixed number of steps promises Arnoldi's result, which takes a stored basis here.
            with fail_together(groups.group.comm):
                lanes = self._drifted(result)
            lanes = groups.group.comm.bcast(lanes)
            result.drifted = len(lanes)
            for lane in lanes if self._redoes_drifted else ():
                again = self._solve(groups.arnoldi, batch[lane : lane + 1])
                for name, values in vars(again.outcome).items():
                    getattr(result.outcome, name)[lane] = values[0]
                if result.block is not None and again.block is not None:
                    result.block[:, lane] = again.block[:, 0]
        return result

    def advance(self, total: int, what: str, finish: bool = False, final: bool = False) -> bool:
        """Work until `total` vectors are done, and return True, or until time is up.

        With `finish`, running out of time cuts the steps short but completes the vectors. If the call
        is `final`, the engine's memory is freed before the last results are stored.
        """
        context, group, length = self.context, self.groups.group, max(total, self.done)
        self._ledger = Outcome(*(np.resize(a, (length, *a.shape[1:])) for a in vars(self._ledger).values()))
        while self.done < total:
            if context.stop.pause() and not finish:
                return False
            context.notes.progress(what, self.done, total)
            size = min(total - self.done, group.count * self._recurrence.width)
            starts = (self.done + even_starts(size, group.count)).tolist()
            batches = [range(starts[k], starts[k + 1]) for k in range(group.count)]
            with context.clock.timing("probe"):
                with fail_together(context.comm, InputError):
                    result = self._work(batches[group.index]) if batches[group.index] else None
                context.engines.count_matvecs()
            if all_any(context.comm, result and result.cut_short) and not (context.stop.pause() and finish):
                return False
            if final and self.done + size == total:
                self._recurrence.release()
            self._record(batches, result)
        context.notes.progress(what, total, total)
        return True

    def _record(self, batches: list[range], result: _BatchResult | None) -> None:
        context, group = self.context, self.groups.group
        if self.problem.promised is not None:
            now = result and result.projection
            ritz = now.nodes[now.squares > 0] if isinstance(now, Tridiagonal) else np.empty(0)
            self.problem.require_promise(ritz, "Ritz value")
        news, block = None, None if result is None else result.block
        if result is not None and group.comm.rank == 0:
            form = None if block is None else (block.shape[1:], block.dtype)
            news = (
                result.outcome,
                result.drifted,
                None if self.projections is None else result.projection,
                form,
            )
        forms: list[RowForm | None] = [None] * group.count
        for k, (outcome, drifted, projection, form) in enumerate(filter(None, context.comm.allgather(news))):
            forms[k] = form
            for name, values in vars(outcome).items():
                getattr(self._ledger, name)[batches[k].start : batches[k].stop] = values
            if self.projections is not None:
                self.projections.append(projection)
            if drifted:
                mended = "which MFN redid" if self._redoes_drifted else "so it converges later than MFN"
                context.notes.add(f"the block recurrence lost orthogonality on some vectors, {mended}")
        if self.sink is not None:
            with context.clock.timing("assemble"):
                for sender, rows, values in self._origin.deliver(block, lambda at: forms[at // group.size]):
                    self.sink.add(batches[sender // group.size], rows, values)
                self.sink.settle(range(self.done, batches[-1].stop))
        self.done = batches[-1].stop

    @property
    def outcome(self) -> Outcome:
        """Not collective."""
        return Outcome(*(array[: self.done] for array in vars(self._ledger).values()))

    def arrays(self) -> dict[str, Array]:
        """Not collective. Return the ledger for a checkpoint; rank 0 speaks for all."""
        kept = self.done if self.context.comm.rank == 0 else 0
        arrays = {key: getattr(self._ledger, name)[:kept] for key, name in LEDGER.items()}
        return arrays | ({MOMENTS_KEY: self._ledger.moments[:kept]} if self.solver.moments else {})

    def restore(self, shift: float = 0.0) -> None:
        """Take up the checkpoint's vectors, and add `shift` to each of its replicates."""
        checkpoint = self.context.checkpoint
        stored = {name: checkpoint.read(key) for key, name in LEDGER.items()}
        if shift:  # the colors share it unevenly, so only whole replicates will do
            whole = len(stored["steps"]) // self._colors * self._colors
            stored = {name: array[:whole] for name, array in stored.items()}
            stored["values"] = stored["values"] + shift / self._colors
        self.done = len(stored["steps"])
        moments = np.full((self.done, self.solver.moments), np.nan)
        if self.solver.moments and checkpoint.holds(MOMENTS_KEY):
            moments = checkpoint.read(MOMENTS_KEY)
        self._ledger = Outcome(**stored, moments=moments)
