"""The log-determinant and the solve of a kept factor, for PyTorch's autograd.

`values` stands for the `data` of the matrix that `F` was made from, and A is the symmetric part of the matrix
that has them. The factor never plans anew here, so the same values always give the same result. Where A is
not positive definite, InputError is raised. The work is done on the CPU.
"""

from typing import Any, NoReturn

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.parallel import launcher

try:
    import torch
except ImportError as error:
    raise ImportError(
        "mpiprobe.torch needs PyTorch; install it with: pip install 'mpiprobe[torch]'"
    ) from error

launcher.start_mpi()
from mpiprobe.api import Factor, autodiff  # noqa: E402

__all__ = ["logdet", "solve"]


def _array(tensor: Any) -> Array:
    return tensor.detach().cpu().numpy()


def _real(*given: Any) -> list[Any]:
    tensors = [torch.as_tensor(each) for each in given]
    kind = torch.promote_types(tensors[0].dtype, tensors[-1].dtype)
    kind = kind if kind.is_floating_point or kind.is_complex else torch.float64
    if kind not in (torch.float32, torch.float64):
        raise InputError(f"a factor takes float32 or float64 numbers, not {kind}")
    return [tensor.to(tensors[0].device, kind) for tensor in tensors]


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, F: Factor, values: Any) -> Any:
        return torch.as_tensor(autodiff.gradient(F, _array(values)), device=values.device)

    @staticmethod
    def backward(context: Any, weights: Any) -> NoReturn:
        raise NotImplementedError(autodiff.SECOND_DERIVATIVE)


class _Logdet(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, F: Factor, values: Any) -> Any:
        context.factor = F
        context.save_for_backward(values)
        return torch.as_tensor(autodiff.logdet(F, _array(values)), device=values.device)

    @staticmethod
    def backward(context: Any, weight: Any) -> Any:
        return None, weight * _Gradient.apply(context.factor, *context.saved_tensors)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, F: Factor, values: Any, b: Any) -> Any:
        x = torch.as_tensor(autodiff.solve(F, _array(values), _array(b)), device=b.device)
        context.factor = F
        context.save_for_backward(values, x)
        return x

    @staticmethod
    def backward(context: Any, weights: Any) -> Any:
        """With y = A⁻¹·weights, the derivative by b is y, and that by aᵢⱼ is −(yᵢxⱼ + yⱼxᵢ)/2."""
        values, x = context.saved_tensors
        y = _Solve.apply(context.factor, values, weights)
        if not context.needs_input_grad[1]:
            return None, None, y
        places, row, column = (
            torch.tensor(each, device=x.device).long() for each in autodiff.entries(context.factor)
        )
        terms = (y[row] * x[column] + y[column] * x[row]).reshape(len(row), -1).sum(dim=1)
        return (
            None,
            values.new_zeros(values.numel()).index_add(0, places, -terms / 2).reshape(values.shape),
            y,
        )


def logdet(F: Factor, values: Any) -> Any:
    """Return log det A, which has a first derivative by `values`."""
    (values,) = _real(values)
    autodiff.require_fitting(F, tuple(values.shape))
    return _Logdet.apply(F, values)


def solve(F: Factor, values: Any, b: Any) -> Any:
    """Return A⁻¹b for b of shape (n,) or (n, k), which has derivatives of any order by `values` and b."""
    values, b = _real(values, b)
    autodiff.require_fitting(F, tuple(values.shape), tuple(b.shape))
    return _Solve.apply(F, values, b)
