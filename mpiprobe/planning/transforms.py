"""What every transform is."""

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, replace
from typing import ClassVar

from mpiprobe.errors import DoesNotFit
from mpiprobe.functions import Function
from mpiprobe.planning import ends
from mpiprobe.problem import Applied, Problem
from mpiprobe.runtime.context import Context


@dataclass(frozen=True)
class Transform(ABC):
    """Turns a problem into an easier one with the same answer.

    Its fields are numbers, which a checkpoint stores under its `name`, so that a resumed run can apply it
    again. `label` is what a result reports as its preconditioner.
    """

    name: ClassVar[str]
    label: ClassVar[str]

    @abstractmethod
    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        """Collective. None if the transform does not apply. It may raise DoesNotFit."""

    def apply(self, context: Context, problem: Problem, f: Function) -> Problem:
        """Collective. The transformed problem, with this step in its recipe; or else the problem itself."""
        try:
            easier = self.transformed(context, problem, f)
        except DoesNotFit:
            if context.checkpoint.stored is not None:  # its vectors are those of the transformed problem
                raise
            context.notes.add(f"the optional step '{self.name}' was left out, for lack of memory")
            return problem
        if easier is None:
            return problem
        if easier.spectrum is None and problem.spectrum is not None and easier.operator.entries is not None:
            easier = ends.from_entries(easier, [f])
        recipe = (*problem.recipe, Applied(self.name, astuple(self)))
        count = 0 if easier.deflated is None else len(easier.deflated.values)
        return replace(easier, recipe=recipe, preconditioner=self.label.format(deflated=count))
