#!/usr/bin/env bash
# Install torch_scatter and torch_sparse for the torch of one Python: install_sparse.sh [PYTHON]
# They compile against it, so the wheels are kept for each version of torch and of Python.
set -euo pipefail
python=${1:-python3}
build=$("$python" -c 'import sys, torch; print(f"torch-{torch.__version__}-{sys.implementation.cache_tag}")')
wheels=${XDG_CACHE_HOME:-$HOME/.cache}/heta-pyg/wheels/$build

if [[ ! -d $wheels ]]; then
  "$python" -m pip install --quiet --upgrade setuptools wheel ninja
  if [[ $build == *+cpu* ]]; then export FORCE_ONLY_CPU=1; fi
  rm -rf "$wheels.partial"
  # pip's own cache would hand back a wheel that was built for another torch.
  PATH="$(dirname "$(command -v "$python")"):$PATH" "$python" -m pip wheel --no-build-isolation --no-cache-dir --no-deps \
    --wheel-dir "$wheels.partial" torch_scatter torch_sparse
  mv "$wheels.partial" "$wheels"
fi
"$python" -m pip install --quiet "$wheels"/*.whl
