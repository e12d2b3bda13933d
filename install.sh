#!/bin/sh
# Install this checkout into a virtual environment, with the versions of constraints.txt.
# The Makefile and both images call this. It finds a Python, and containers/install.py does the rest.
#
#   sh install.sh VENV [pip's arguments; default: this checkout]
#
#   PYTHON        the interpreter (default: the first on the path that is supported)
#   FLAVOUR       cpu or cuda requires that build of PyTorch, and any takes whichever pip finds
#                 (default: the one in VENV, or else the one in TORCH_WHEELS, or else cpu)
#   TORCH_WHEELS  the package index or the folder that PyTorch comes from
#   CONSTRAINTS   a file to use in place of constraints.txt
set -eu
checkout=$(cd "$(dirname "$0")" && pwd)
supported='import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 14))'

for name in python3 python3.14 python3.13 python3.12 python3.11 python; do
    python=${PYTHON:-$name}
    if "$python" -c "$supported" 2>/dev/null; then
        exec "$python" -I "$checkout/containers/install.py" "$@"
    fi
done
python=${PYTHON:-python3}
found=$("$python" --version 2>&1) || found="not a command"
echo "Error: ulfdmri needs Python 3.11 to 3.14, and $python is $found." >&2
echo "Install one and name it, as in 'make demo PYTHON=python3.12', or use Docker: see README.md." >&2
exit 1
