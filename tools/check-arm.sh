#!/usr/bin/env bash
# Cross-compiles the kernels for aarch64, and tests each against the reference under qemu-user.
# It needs Debian, with g++-aarch64-linux-gnu and qemu-user, but not root. BIN holds the tools.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/arm
root=$work/root
# That of Graviton2. On qemu's default processor, which has SVE, NumPy's own products go wrong.
export QEMU_CPU=neoverse-n1

fetch_python() {
  mkdir -p "$work"/apt/{lists,archives}/partial "$root"
  touch "$work/apt/status"
  local apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
    -o APT::Sandbox::User="$(id -un)" -o Debug::NoLocking=1 -o Dir::Cache="$work/apt"
    -o Dir::State::Lists="$work/apt/lists" -o Dir::State::Status="$work/apt/status")
  "${apt[@]}" update
  "${apt[@]}" install -y --download-only --no-install-recommends python3 libpython3-dev libstdc++6
  for package in "$work"/apt/archives/*.deb; do dpkg-deb -x "$package" "$root"; done
  printf '#!/bin/sh\nexec qemu-aarch64 -L "%s" "%s/usr/bin/python3" "$@"\n' "$root" "$root" \
    >"$work/python"
  chmod +x "$work/python"
  "$BIN/pip" install --quiet --target "$work/site" --only-binary :all: \
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
    --python-version "$("$work/python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')" \
    array-api-compat hypothesis nanobind numpy psutil pytest rich scipy threadpoolctl typer
}

build() {
  cmake -S . -B "$work/cmake" -DCMAKE_BUILD_TYPE=Release -DCMAKE_SYSTEM_NAME=Linux \
    -DCMAKE_SYSTEM_PROCESSOR=aarch64 -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ \
    -DCMAKE_CROSSCOMPILING_EMULATOR=env -DCMAKE_CXX_FLAGS="-idirafter $root/usr/include" \
    -DPython_EXECUTABLE="$work/python" -DPython_INCLUDE_DIR="$(echo "$root"/usr/include/python3.*[0-9])" \
    -Dnanobind_DIR="$work/site/nanobind/cmake" --log-level=WARNING
  cmake --build "$work/cmake" --parallel "$(nproc)"
  rm -rf "$work/source"
  mkdir "$work/source"
  cp -r bench gnlr tests pyproject.toml "$work/source"
  cmake --install "$work/cmake" --prefix "$work/source"
}

# Each hot kernel must have fmla on whole vectors, of four floats and of two doubles.
check_fused_multiply_add() {
  aarch64-linux-gnu-objdump -d -C "$(find "$work/cmake" -name kernels.cpp.o)" | awk '
    /^[0-9a-f]+ </ { name = $0 }
    $3 == "fmla" && match($4, /\.(4s|2d)/) { count[name, substr($4, RSTART + 1, 2)]++ }
    END {
      split("EntryPasses GramBuilder MomentSums SparseRows [Ss]ampled add_crossed", hot)
      for (k in hot) {
        floats = doubles = 0
        for (key in count) {
          split(key, part, SUBSEP)
          if (part[1] ~ hot[k]) { if (part[2] == "4s") floats += count[key]; else doubles += count[key] }
        }
        printf "%6d fmla .4s %6d fmla .2d  in %s\n", floats, doubles, hot[k]
        missing += !floats || !doubles
      }
      exit missing > 0
    }'
}

[ -d "$work/site" ] || fetch_python
build
check_fused_multiply_add
cd "$work/source"
PYTHONPATH=$work/site "$work/python" -m pytest --quiet -k "native or portable" tests/backend/test_*.py
