#!/usr/bin/env bash
# Installs the committed tree as a user would, and runs the case study outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv venv
git clone --quiet "$root" clone
make --silent --directory clone wheel VENV="$work/tools"
mv clone/dist wheels
rm -rf clone

# From here on the machine seems to have no compiler.
export CC=no-such-compiler

for source in wheels/slsdist-*manylinux*.whl "git+file://$root"; do
    venv/bin/pip install --quiet "$source"
    test "$(cat venv/lib/*/site-packages/slsdist-*.dist-info/top_level.txt)" = slsdist
    venv/bin/slsdist run --out run --overwrite
    venv/bin/slsdist report run
    test "$(grep -ho '"pid":[0-9]*' run/logs/bus-*.jsonl | sort -u | wc -l)" -eq 25
    venv/bin/python -c 'import hashlib, numpy; print(hashlib.sha256(numpy.load("run/trajectory.npz")["x"]).hexdigest())' >>bits
    venv/bin/pip uninstall --quiet --yes slsdist
done
test "$(sort -u bits | wc -l)" -eq 1
echo "Installed from a wheel and from a git URL, with no compiler, and both gave the same bits."
