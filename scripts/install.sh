#!/usr/bin/env bash
# Installs the outside programs named as arguments: `python` and `node` for the pinned
# PyPI and npm packages, anything else as a Debian package. It fails if it cannot.
set -euo pipefail
cd "$(dirname "$0")/.."

debian() {
  if [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]; then return; fi
  local root=()
  [ "$(id -u)" = 0 ] || root=(sudo)
  [ -n "${updated:-}" ] || "${root[@]}" apt-get update -qq
  updated=yes
  "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$1" >/dev/null
}

for what in "$@"; do
  case "$what" in
    python)
      cmp -s scripts/requirements.txt target/tools/requirements.txt && continue
      python3 -c 'import ensurepip' 2>/dev/null || debian python3-venv
      python3 -m venv target/tools
      target/tools/bin/pip install --quiet --requirement scripts/requirements.txt
      cp scripts/requirements.txt target/tools/
      ;;
    node)
      cmp -s tests/interop/package-lock.json tests/interop/node_modules/installed.json && continue
      command -v npm >/dev/null || debian npm
      (cd tests/interop && npm ci --silent && cp package-lock.json node_modules/installed.json)
      ;;
    keytool) command -v keytool >/dev/null || debian default-jre-headless ;;
    *) debian "$what" ;;
  esac
done
