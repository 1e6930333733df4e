#!/bin/sh
# Usage: rootfs.sh BINARY FOLDER
# Gathers all that the image holds: the binary, the libraries it links, and the CA roots.
set -eu

install -D "$1" "$2/claimgate"
install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$2/etc/ssl/certs/ca-certificates.crt"
ldd "$1" | grep -o '/[^ ]*' | while read -r library; do
  install -D "$library" "$2$library"
done
# A volume mounted here takes this folder's owner.
install -d "$2/data"
