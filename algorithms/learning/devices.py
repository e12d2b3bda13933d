"""Which device PyTorch computes on. PyTorch is imported only when one is chosen."""

import warnings
from typing import TYPE_CHECKING

from ..errors import InputError, warn

if TYPE_CHECKING:
    import torch

DEVICES = ("auto", "cpu", "cuda")


def choose_device(requested: str = "auto") -> "torch.device":
    """The PyTorch device for ``auto``, ``cpu`` or ``cuda``.

    ``auto`` is CUDA where it works, or else the CPU, with a warning if a GPU was passed over.
    ``cuda`` without a working GPU raises `InputError`.
    """
    import torch

    if requested not in DEVICES:
        raise ValueError(f"the device must be one of {', '.join(DEVICES)}, not {requested}")
    if requested == "cpu":
        return torch.device("cpu")
    # PyTorch tells of a driver that is too old by a warning, and then finds no GPU.
    with warnings.catch_warnings(record=True, action="always") as complaints:
        found = torch.cuda.is_available()
        fault = _kernel_fault() if found else next((str(c.message) for c in complaints), None)
    if found and fault is None:
        return torch.device("cuda")

    if fault is not None:
        summary = fault.strip().partition("\n")[0]
        cause = f"PyTorch {torch.__version__} cannot compute on the GPU ({summary})"
        remedy = "check that the GPU is free, and that this build supports it and its driver"
    elif torch.backends.cuda.is_built():
        cause, remedy = "PyTorch finds no usable GPU", "check the driver and the job's GPUs"
    else:
        cause, remedy = "this PyTorch was built without CUDA", "install a CUDA build of it"
    if requested == "cuda":
        raise InputError("device cuda", cause, f"Choose the device cpu, or {remedy}")
    if fault is not None:
        warn(f"{cause}, so the CPU is used. Choose the device cpu, or {remedy}.")
    return torch.device("cpu")


def check_device(requested: str) -> None:
    """Raise `InputError` if the device is ``cuda`` and no GPU works. Others load no PyTorch."""
    if requested == "cuda":
        choose_device(requested)


def _kernel_fault() -> str | None:
    """The error message of a small trial computation on the GPU, or None if it works.

    The trial uses PyTorch, cuBLAS and cuDNN, which each have their own kernels.
    """
    import torch

    try:
        cube = torch.ones(1, 1, 3, 3, 3, device="cuda")
        # Kernels fail no sooner than their result is fetched.
        torch.nn.functional.conv3d(cube @ cube, cube).item()
    except Exception as error:
        return str(error) or type(error).__name__
    return None
