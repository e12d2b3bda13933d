"""Which device PyTorch computes on. PyTorch is imported only when one is chosen."""

from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    import torch

DEVICES = ("auto", "cpu", "cuda")


def choose_device(requested: str = "auto") -> "torch.device":
    """``auto`` is CUDA where it works, or else the CPU. Asking for an absent GPU is refused."""
    import torch

    if requested not in DEVICES:
        raise ValueError(f"the device must be one of {', '.join(DEVICES)}, not {requested}")
    if requested != "cpu" and torch.cuda.is_available():
        return torch.device("cuda")
    if requested == "cuda":
        if torch.backends.cuda.is_built():
            cause, remedy = "PyTorch finds no usable GPU", "check the driver and the job's GPUs"
        else:
            cause, remedy = "this PyTorch was built without CUDA", "install a CUDA build of it"
        raise InputError("device cuda", cause, f"Choose the device cpu, or {remedy}")
    return torch.device("cpu")
