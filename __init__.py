"""Diffusion MRI from 64 mT to 3 T. Only the names in ``__all__`` are public: see docs/api.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .algorithms.dwi.files import write_scan as write_scan
    from .algorithms.dwi.gradients import Gradients as Gradients
    from .algorithms.dwi.scan import Scan as Scan
    from .algorithms.errors import InputError as InputError
    from .algorithms.errors import ProcessingError as ProcessingError
    from .algorithms.errors import ScanWarning as ScanWarning
    from .algorithms.preprocess.mask import brain_mask as brain_mask
    from .pipeline.api import debias as debias
    from .pipeline.api import fit_adc as fit_adc
    from .pipeline.api import fit_fod as fit_fod
    from .pipeline.api import fit_tensor as fit_tensor
    from .pipeline.api import read_scan as read_scan
    from .pipeline.api import super_resolve as super_resolve
    from .pipeline.api import upsample as upsample
    from .pipeline.api import write_image as write_image
    from .pipeline.cli import app as _app
    from .pipeline.cli import tool as _tool
    from .pipeline.results import load_results as load_results
    from .pipeline.stages import measure as measure
    from .pipeline.stages import preprocess as preprocess

    run_app, run_tool = _app.main, _tool.main

#: Where each public name lives. They load on first use, so that ``--help`` stays quick.
_PUBLIC = {
    "run_app": "pipeline.cli.app:main",
    "run_tool": "pipeline.cli.tool:main",
    "read_scan": "pipeline.api:read_scan",
    "write_scan": "algorithms.dwi.files:write_scan",
    "write_image": "pipeline.api:write_image",
    "Scan": "algorithms.dwi.scan:Scan",
    "Gradients": "algorithms.dwi.gradients:Gradients",
    "brain_mask": "algorithms.preprocess.mask:brain_mask",
    "preprocess": "pipeline.stages:preprocess",
    "fit_tensor": "pipeline.api:fit_tensor",
    "fit_adc": "pipeline.api:fit_adc",
    "debias": "pipeline.api:debias",
    "fit_fod": "pipeline.api:fit_fod",
    "super_resolve": "pipeline.api:super_resolve",
    "upsample": "pipeline.api:upsample",
    "measure": "pipeline.stages:measure",
    "load_results": "pipeline.results:load_results",
    "InputError": "algorithms.errors:InputError",
    "ProcessingError": "algorithms.errors:ProcessingError",
    "ScanWarning": "algorithms.errors:ScanWarning",
}
__all__ = list(_PUBLIC)


def __dir__() -> list[str]:
    return sorted(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, attribute = _PUBLIC[name].split(":")
    return getattr(import_module(f".{module}", __name__), attribute)
