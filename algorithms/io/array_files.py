"""Files of named arrays: safetensors, with the name and version of their format inside.

Atlases, transforms, weights and RISH models are stored so. Reading one runs no code from it.
"""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from ..errors import InputError
from .text import require_file


def write_arrays(path: Path, label: str, arrays: Mapping[str, np.ndarray], **details: Any) -> None:
    """Write named arrays as safetensors, whole or not at all. Equal content gives equal bytes.

    ``label`` names the format and its version, such as ``ulfdmri atlas 1``. ``details`` are JSON
    values.
    """
    # One entry, because safetensors writes several in a random order.
    header = json.dumps({"format": label, "details": details}, sort_keys=True)
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    partial = Path(path).with_name(f".{Path(path).name}.partial")
    try:
        # The library writes without a copy in memory, but makes its file private.
        partial.touch()
        mode = partial.stat().st_mode
        save_file(contiguous, partial, {"ulfdmri": header})
        partial.chmod(mode)
        partial.replace(path)
    except SafetensorError as error:
        if not (number := re.search(r"os error (\d+)|code: (\d+)", str(error))):
            raise
        code = int(number[1] or number[2])
        raise OSError(code, os.strerror(code), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def read_arrays(
    path: Path, label: str, remedy: str
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Read the named arrays and the JSON metadata of a safetensors file.

    Raises `InputError`, with the advice ``remedy``, unless the file is whole, holds finite values,
    and has the format ``label`` (such as ``ulfdmri atlas 1``) or an earlier version.
    """
    return read_labelled(path, label, remedy)[1:]


def read_labelled(
    path: Path, label: str, remedy: str
) -> tuple[str, dict[str, np.ndarray], dict[str, Any]]:
    """Read a safetensors file's format label, its named arrays and its JSON metadata.

    ``label`` is the expected format and its newest version, such as ``ulfdmri atlas 1``. Raises
    `InputError`, with the advice ``remedy``, for a damaged file or one of another format.
    """
    require_file(Path(path))
    name, _, version = label.rpartition(" ")
    known = [f"{name} {number}" for number in range(1, int(version) + 1)]
    try:
        with safe_open(path, "numpy") as file:
            header = json.loads((file.metadata() or {})["ulfdmri"])
            found = str(header["format"])
            details = dict(header["details"])
            names = file.keys() if found in known else []
            arrays = {name: file.get_tensor(name) for name in names}
    except SafetensorError:
        raise InputError(path, "it is not a whole safetensors file", remedy) from None
    except OSError:
        raise InputError(path, "it cannot be read", "Check its permissions") from None
    except (KeyError, TypeError, ValueError):
        raise InputError(path, f"it is not in the format {label!r}", remedy) from None
    if found not in known:
        raise InputError(path, f"its format is {found[:40]!r}, not {label!r}", remedy)
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(path, "it holds values that are not finite", remedy)
    return found, arrays, details
