#!/usr/bin/env bash
# Builds the kernels with Clang, and tests each against the reference. BIN holds the tools.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/clang
rm -rf "$work"

CXX=clang++ "$BIN/pip" install --quiet --no-deps --target "$work" -Cbuild-dir="$work/cmake" .
grep -q 'CMAKE_CXX_COMPILER_ID "Clang"' "$work"/cmake/CMakeFiles/*/CMakeCXXCompiler.cmake
cp -r bench tests pyproject.toml "$work"

# With -S, the editable install in this environment cannot stand in for that build.
site=$("$BIN/python" -c 'import site; print(site.getsitepackages()[0])')
cd "$work"
PYTHONPATH=$site "$BIN/python" -S -m pytest --quiet -k "native or portable or avx" \
  tests/backend/test_*.py tests/completion/test_complete.py tests/io/test_read.py
