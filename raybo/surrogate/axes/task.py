"""What the axes of environments and of contexts share."""

from gpytorch.kernels import Kernel

from raybo.model.kernels import SameKernel
from raybo.model.related import TaskKernel
from raybo.space.variables import Variable
from raybo.surrogate.axes.axis import Axis


class TaskAxis(Axis):
    """Columns of variables that are drawn and not tuned."""

    is_task = True

    def categories(self, variable: Variable, column: int) -> Kernel | None:
        """The kernel over a variable's options, whose index is in `column`; None with a metric."""
        if not variable.categorical:
            return None
        if self.problem.kernel == "task":
            return TaskKernel(column, len(variable.tree.options))
        return SameKernel(column)
