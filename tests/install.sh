#!/usr/bin/env bash
# Installs the committed tree as a user would, and runs the case study outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv venv
git clone --quiet "$root" clone
venv/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./clone
rm -rf clone

# The wheel was built by the default compiler. The git URL is built by clang, if this machine has it.
if command -v clang >/dev/null; then export CC=clang; fi

for source in wheels/slsdist-*.whl "git+file://$root"; do
    venv/bin/pip install --quiet "$source"
    test "$(cat venv/lib/*/site-packages/slsdist-*.dist-info/top_level.txt)" = slsdist
    venv/bin/python -c 'from slsdist.control.mpc.admm.kernel import *; assert KERNEL, LOAD_WARNING or "no kernel was built"'
    venv/bin/slsdist run --out run --overwrite
    venv/bin/slsdist report run
    test "$(grep -ho '"pid":[0-9]*' run/logs/bus-*.jsonl | sort -u | wc -l)" -eq 25
    venv/bin/python -c 'import hashlib, numpy; print(hashlib.sha256(numpy.load("run/trajectory.npz")["x"]).hexdigest())' >>bits
    venv/bin/pip uninstall --quiet --yes slsdist
done
test "$(sort -u bits | wc -l)" -eq 1
echo "Installed from a wheel and from a git URL${CC:+ (with $CC)}, and both gave the same bits."
