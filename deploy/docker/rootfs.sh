#!/bin/sh
# Usage: rootfs.sh BINARY FOLDER
# Gathers all that the image holds: the binary, the libraries it links, and the CA roots.
set -eu

install -D "$1" "$2/claimgate"
install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$2/etc/ssl/certs/ca-certificates.crt"
ldd "$1" | grep -o '/[^ ]*' | while read -r library; do
  install -D "$library" "$2$library"
done
# The Dockerfile copies this to /data, since COPY sets the owner only of a folder that it makes.
install -d "$2/var/empty"
