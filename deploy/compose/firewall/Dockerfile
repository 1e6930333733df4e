FROM debian:bookworm-slim
# Debian keeps only the latest build of a package, so a pinned version would stop installing.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends nftables && rm -rf /var/lib/apt/lists/*
