#!/usr/bin/env bash
# Make sure that the named programs, which the tests and benchmarks run, are installed.
# As root on Debian or Ubuntu it installs them. Elsewhere it says what is missing, and exits 1.
set -euo pipefail

packages=()
for tool in "$@"; do
    type -P "$tool" >/dev/null || packages+=("$(tr '[:upper:]' '[:lower:]' <<<"$tool")")
done
((${#packages[@]})) || exit 0

if [[ $(id -u) != 0 ]] || ! command -v apt-get >/dev/null; then
    echo "missing: ${packages[*]}. On Debian or Ubuntu: sudo apt-get install ${packages[*]}" >&2
    exit 1
fi
apt-get -qq update
DEBIAN_FRONTEND=noninteractive apt-get -qq install -y --no-install-recommends "${packages[@]}" >/dev/null
