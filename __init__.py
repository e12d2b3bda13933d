"""Diffusion MRI from 64 mT to 3 T. Only the names in ``__all__`` are public: see docs/api.md."""

from importlib import import_module
from typing import Any

#: Where each public name lives. They load on first use, so that ``--help`` stays quick.
_PUBLIC = {
    "run_app": "pipeline.cli.app:main",
    "run_tool": "pipeline.cli.tool:main",
    "read_scan": "algorithms.dwi.files:read_scan",
    "write_scan": "algorithms.dwi.files:write_scan",
    "Scan": "algorithms.dwi.scan:Scan",
    "Gradients": "algorithms.dwi.gradients:Gradients",
    "brain_mask": "algorithms.preprocess.mask:brain_mask",
    "fit_tensor": "pipeline.api:fit_tensor",
    "debias": "pipeline.api:debias",
    "fit_fod": "pipeline.api:fit_fod",
    "super_resolve": "pipeline.api:super_resolve",
    "upsample": "pipeline.api:upsample",
    "InputError": "algorithms.errors:InputError",
    "ProcessingError": "algorithms.errors:ProcessingError",
    "ScanWarning": "algorithms.errors:ScanWarning",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, attribute = _PUBLIC[name].split(":")
    return getattr(import_module(f".{module}", __name__), attribute)
