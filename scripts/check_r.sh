#!/usr/bin/env bash
# R CMD check of the package in r/, with its tests, and then the R code of the manual's page on it.
# Needs R with the packages in r/DESCRIPTION, and mcmc-engine on the PATH.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
# With CI set, a test that finds no engine fails. With an empty repository, the check asks the network nothing.
export CI=true R_PROFILE_USER=$scratch/profile.R
mkdir -p empty/src/contrib
touch empty/src/contrib/PACKAGES
echo "options(repos = c(CRAN = 'file:$(pwd -W 2>/dev/null || pwd)/empty'))" >profile.R
if [[ $(uname) == Linux ]]; then export LC_ALL=C.UTF-8; fi

R CMD build "$checkout/r" >/dev/null
R CMD check --no-manual mcmcengine_*.tar.gz || true
results=$(cat mcmcengine.Rcheck/tests/testthat.Rout*)
if ! grep -q '^Status: OK' mcmcengine.Rcheck/00check.log; then
    echo "$results"
    exit 1
fi
grep '^\[ FAIL' <<<"$results" | tail -1
# On Windows, the test of Escape is skipped.
if [[ ${OS:-} != Windows_NT ]] && ! grep -q 'WARN 0 | SKIP 0' <<<"$results"; then
    echo "$results"
    exit 1
fi

echo '.libPaths(c("mcmcengine.Rcheck", .libPaths()))' >manual.R
sed -n '/^```r$/,/^```$/{/^```/!p;}' "$checkout/docs/r.md" >>manual.R
Rscript manual.R >manual.log 2>&1 || { cat manual.log; exit 1; }
echo "The manual's R code runs."
