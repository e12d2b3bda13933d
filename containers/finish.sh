#!/bin/sh
# Make an installed environment fit for an image: sh finish.sh VENV
set -eu
venv=$1
packages=$(echo "$venv"/lib/python*/site-packages)

if [ "${FLAVOUR:-}" = cpu ] && [ -d "$packages/nvidia" ]; then
    echo "Error: CUDA packages arrived in a CPU image. Set TORCH_WHEELS: see install.sh." >&2
    exit 1
fi

# Headers, test programs and test suites. PyTorch cannot be imported without torch_shm_manager.
rm -rf "$packages/torch/include" "$packages/torch/test"
find "$packages/torch/bin" -type f ! -name torch_shm_manager -delete
find "$packages" -type d -name tests -prune -exec rm -r {} +

# These libraries hold the most symbols, which serve only a debugger.
find "$packages" \( -name libtorch_cpu.so -o -name libtorch_python.so -o -name libllvmlite.so \
    -o -path '*/fontTools/*.so' -o -path '*/kiwisolver/*.so' \) -exec strip --strip-unneeded {} +

# An image is read-only when it runs.
"$venv/bin/python" -I -m ulfdmri.algorithms.precompile

# Singularity passes the host's Python settings in. These commands shut them out, for workers too.
mkdir "$venv/isolated"
for command in ulfdmri ulfdmri-tool templateflow; do
    cat > "$venv/isolated/$command" <<SCRIPT
#!/bin/sh
unset PYTHONPATH PYTHONHOME PYTHONSTARTUP PYTHONUSERBASE MPLBACKEND MATPLOTLIBRC
export PYTHONNOUSERSITE=1 PYTHONUTF8=1
exec "$venv/bin/$command" "\$@"
SCRIPT
done
chmod +x "$venv"/isolated/*
chmod -R a+rX "$venv"
