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

for source in wheels/slsdist-*.whl "git+file://$root"; do
    venv/bin/pip install --quiet "$source"
    test "$(cat venv/lib/*/site-packages/slsdist-*.dist-info/top_level.txt)" = slsdist
    venv/bin/python -c 'from slsdist.control.kernel import KERNEL; assert KERNEL, "the kernel was not built"'
    venv/bin/slsdist run --out run --overwrite
    venv/bin/slsdist report run
    test "$(grep -ho '"pid":[0-9]*' run/logs/bus-*.jsonl | sort -u | wc -l)" -eq 25
    venv/bin/pip uninstall --quiet --yes slsdist
done
echo "Installed and ran from a wheel and from a git URL."
