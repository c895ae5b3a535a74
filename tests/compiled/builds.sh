#!/usr/bin/env bash
# Builds the compiled code in other ways, in a copy of the package. Each must give the same bits, and the tests that
# lean on it must run clean under the address and undefined-behaviour sanitizers. Usage: builds.sh PYTHON
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
python=$(realpath --no-symlinks "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -rL "$root"/{slsdist,tests,examples,benchmarks,pyproject.toml} "$work"
cd "$work"
export PYTHONPATH=$work

build() {
    "$@" -ffp-contract=off -Wall -Wextra -Werror -Wno-implicit-fallthrough -shared -fPIC slsdist/compiled/*.c -lm -o built.so
    for library in slsdist/compiled/_*.so; do cp built.so "$library"; done
}

widest=()
if grep -qw avx2 /proc/cpuinfo; then widest=(-mavx2); fi

"$python" -m tests.compiled.workload | tee bits
for compiler in "gcc -O3" "clang -O3 ${widest[*]}" "clang -O0"; do
    build $compiler
    "$python" -m tests.compiled.workload | tee -a bits
done
test "$(cut -d' ' -f1 bits | sort -u | wc -l)" -eq 1

build gcc -O1 -g "${widest[@]}" -fsanitize=address,undefined -fno-sanitize-recover=all
# Python keeps memory to its end. The C++ library must come early, or the sanitizer cannot pass an exception on.
# IPOPT, like every plug-in of CasADi, is loaded in a way that the sanitizer refuses.
export ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc
LD_PRELOAD="$(gcc -print-file-name=libasan.so) libstdc++.so.6" "$python" -m pytest -q -n 2 --capture=sys \
    -k "not ipopt and not operating_point" tests/compiled tests/defaults/test_lasting.py tests/synthesis/test_synthesis.py \
    tests/control/test_{planner,local_stopping,row_step_replays,stopping_replays,steady_targets,nonlinear,optimized_tube}.py \
    tests/control/test_{shared_limits,functions}.py
