#!/bin/sh
# Install this checkout into a new virtual environment, with the versions of constraints.txt.
# The Makefile, the Dockerfile and Singularity.def all call this.
#
#   sh install.sh VENV [pip's arguments; default: this checkout]
#
#   FLAVOUR       cpu refuses a CUDA build of PyTorch, cuda requires one, any (default) takes either
#   TORCH_WHEELS  the package index or the folder that PyTorch comes from (default: pip's own)
set -eu
checkout=$(cd "$(dirname "$0")" && pwd)
venv=$1
shift
[ $# -gt 0 ] || set -- "$checkout"

install() {
    "$venv/bin/python" -m pip install --quiet --constraint "$checkout/constraints.txt" "$@"
}

"${PYTHON:-python3}" -m venv "$venv"
case "${TORCH_WHEELS:-}" in
    "") install --no-deps torch ;;
    *://*) install --no-deps --index-url "$TORCH_WHEELS" torch ;;
    *) install --no-deps --no-index --find-links "$TORCH_WHEELS" torch ;;
esac

# Checked before the gigabytes of CUDA libraries that such a build would bring.
if grep -Eq "^cuda.* = '" "$venv"/lib/python*/site-packages/torch/version.py; then
    build=cuda
else
    build=cpu
fi
if [ "${FLAVOUR:-any}" != any ] && [ "$FLAVOUR" != $build ]; then
    echo "Error: pip found a $build build of PyTorch, and FLAVOUR is $FLAVOUR." >&2
    echo "Set TORCH_WHEELS to the index URL that PyTorch's install page gives for $FLAVOUR," >&2
    echo "or to a folder with that wheel. For docker build, pass --build-arg TORCH_WHEELS=..." >&2
    exit 1
fi
install "$@"
