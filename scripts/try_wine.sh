#!/usr/bin/env bash
# Runs scripts/try_platform.py with Windows' CPython and wheels, under Wine on x86-64 Linux.
#
#   scripts/try_wine.sh FOLDER [MODEL...]
#
# FOLDER keeps Python, Wine's files and the compiled kernels (about 2 GB) for the next time.
# Needs uv, micromamba, and Wine: apt-get install --no-install-recommends wine wine64
set -euo pipefail
if [[ $# -eq 0 || $1 == -* ]]; then
    sed -n '2,7s/^# \?//p' "$0" >&2
    exit 2
fi
checkout=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$1"
folder=$(cd "$1" && pwd)
shift
version=3.12
packages=$folder/python/Lib/site-packages
unset PYTHONPATH PYTHONDONTWRITEBYTECODE VIRTUAL_ENV
# NumPy needs functions that Wine's C runtime lacks, so take Microsoft's, which comes with this Python.
export WINEPREFIX=$folder/wine WINEDEBUG=-all WINEDLLOVERRIDES="ucrtbase=n,b;winedbg.exe=d"
export MCMC_ENGINE_CACHE=Z:$folder/cache

if [[ ! -e $folder/python/python.exe ]]; then
    CONDA_OVERRIDE_WIN=10 micromamba create -y -q -p "$folder/python" --platform win-64 -c conda-forge python=$version
fi
if [[ ! -d $WINEPREFIX ]]; then
    wine winecfg -v win10
fi
# A copy of the working tree, so that nothing stale in build/ gets into the wheel.
rm -rf "$folder/source"
mkdir "$folder/source"
(cd "$checkout" && git ls-files -z --cached --others --exclude-standard |
    tar --null --ignore-failed-read -T - -cf -) | tar -xf - -C "$folder/source"
uv build -q --wheel --out-dir "$folder/source/dist" "$folder/source"
uv pip install -q --target "$packages" --python-platform x86_64-pc-windows-msvc --python-version $version \
    --only-binary :all: --reinstall-package mcmc-engine "$folder"/source/dist/*.whl
# Wine lacks what _wmi needs. Without that module, Python's `platform` asks in the older way.
echo 'import sys; sys.modules["_wmi"] = None' >"$packages/sitecustomize.py"

# Under Wine, Python starts only if its standard streams are pipes or a terminal.
true | wine "$folder/python/python.exe" "Z:$folder/source/scripts/try_platform.py" "$@" 2>&1 | cat
