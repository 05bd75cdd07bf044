#!/usr/bin/env bash
# Install the package outside the checkout, in fresh environments, and use it there. Needs uv and git.
#
#   scripts/try_install.sh                            a wheel
#   scripts/try_install.sh --long [OLDEST NEWEST]     also a local git URL, both with pip as well, and the
#                                                     oldest and newest dependencies that are declared
#
# OLDEST and NEWEST are Python versions for uv to find, or paths of interpreters: by default 3.11 and 3.13.
# MODELS="nmixture ..." tries only those models.
set -euo pipefail
if [[ $# -gt 0 && $1 != --long ]]; then
    sed -n '2,9s/^# \?//p' "$0" >&2
    exit 2
fi
checkout=$(cd "$(dirname "$0")/.." && pwd)
oldest=${2:-3.11}
newest=${3:-3.13}
python=$(command -v python3)
unset PYTHONPATH VIRTUAL_ENV
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# A copy of the working tree, so that nothing stale in build/ gets into the wheel.
mkdir "$scratch/source"
(cd "$checkout" && git ls-files -z --cached --others --exclude-standard |
    tar --null --ignore-failed-read -T - -cf -) | tar -xf - -C "$scratch/source"
cd "$scratch"
git -C source init -q
git -C source add -A
git -C source -c user.name=test -c user.email=test@example.invalid commit -qm "The working tree"
uv build -q --python "$python" --out-dir dist source
wheel=$(echo "$scratch"/dist/*.whl)
url=git+file://$scratch/source

# fresh PYTHON TITLE
fresh() {
    echo "== $2"
    rm -rf env work
    uv venv -q --python "$1" env
    mkdir work
}

with_uv() { uv pip install -q --python env/bin/python "$@"; }

with_pip() {
    env/bin/python -m ensurepip >/dev/null
    env/bin/python -m pip install -q --no-compile --disable-pip-version-check "$@"
}

use() (
    cd work
    PATH=$scratch/env/bin:$PATH
    python -c 'import sys, numba, numpy, pandas
print(sys.version.split()[0], *(f"{m.__name__} {m.__version__}" for m in (numpy, numba, pandas)), sep=", ")'
    models=${MODELS:-$(python -c 'from mcmc_engine.models.registry import built_in_names as names; print(*names())')}
    for model in $models; do
        mcmc-engine init "$model" "$model" >/dev/null
        mcmc-engine run "$model/config.yaml" -o "$model.h5" --quiet \
            --set sampling.chains=2 --set sampling.warmup=60 --set sampling.draws=40 >"$model.txt"
        grep -q r_hat "$model.txt"
        echo "$model: init and run work"
    done
    # These read templates, and need libraries that a fit does not.
    mcmc-engine report "${models%% *}.h5" >/dev/null
    mcmc-engine batch "${models%% *}/config.yaml" --replicates 2 --posterior "${models%% *}.h5" --quiet \
        --set sampling.draws=40 >/dev/null
    echo "report and batch work"
)

fresh "$python" "a wheel, with uv"
with_uv "$wheel"
use
with_uv ./source/examples
env/bin/mcmc-engine run source/examples/occupancy.yaml -o work/occupancy.h5 --quiet >/dev/null
echo "a model from another package works"
[[ ${1:-} == --long ]] || exit 0

fresh "$python" "a wheel, with pip"
with_pip "$wheel"
use

fresh "$python" "a git URL, with uv"
with_uv "$url"
use

fresh "$python" "a git URL, with pip"
with_pip "$url"
use

fresh "$oldest" "the oldest dependencies"
with_uv --resolution lowest-direct --only-binary :all: --all-extras -r source/pyproject.toml
with_uv --no-deps "$wheel"
use

fresh "$newest" "the newest dependencies"
with_uv --upgrade "${wheel}[arviz,cluster]"
use
