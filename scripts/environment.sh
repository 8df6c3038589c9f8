# Sourced by the other scripts, as `. environment.sh EXTRAS`. It makes a virtual environment in
# .venv with the package and those extras, puts it first on PATH, and sets $root.
# Set PYTHON to choose the interpreter, or UNBIASED_DASK_VENV to choose the folder.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${UNBIASED_DASK_VENV:-$root/.venv}

if [ ! -x "$venv/bin/pip" ]; then
  found=
  for python in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
    if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      found=$python
      break
    fi
  done
  if [ -z "$found" ]; then
    echo "unbiased-dask needs Python 3.11 or later; install one, or name it in PYTHON." >&2
    exit 2
  fi
  "$found" -m venv "$venv"
fi

stamp="$venv/installed-$1"
wanted="$root $(cksum < "$root/pyproject.toml")"
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
  echo "Installing unbiased-dask[$1] into $venv" >&2
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$root[$1]" >&2
  echo "$wanted" > "$stamp"
fi
export PATH="$venv/bin:$PATH"
