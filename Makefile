# `demo` and `test` need only Rust and a C compiler. The others install what they use.

TOOLS := $(CURDIR)/target/tools/bin
# Real key sets (key-sets/) and the RFC 7520 and RFC 8037 examples (jose-cookbook/).
PUBLIC_DATA ?= ../shared/data
DEMO_FLAGS ?= $(shell test -t 0 || echo --once)

.PHONY: help demo test lint interop

help: ## List the targets
	@sed -n 's/^\([a-z]*\):.*## /\1\t/p' Makefile

demo: ## Show the proxy at work; on a terminal it stays up
	cargo run --locked --quiet -- demo $(DEMO_FLAGS)

test: ## Run the unit and integration tests
	cargo test --locked

lint: ## Check formatting, lints and types
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	scripts/install.sh python node shellcheck
	shellcheck .ci/run scripts/*.sh deploy/docker/*.sh
	$(TOOLS)/ruff check .
	$(TOOLS)/ruff format --check .
	cd tests/interop && npx oxlint --deny-warnings

interop: ## Test against outside programs and public data
	scripts/install.sh python node openssl keytool nginx prometheus buildah
	PUBLIC_DATA=$(abspath $(PUBLIC_DATA)) cargo test --locked -- --ignored
	cargo build --locked
	$(TOOLS)/pytest -q tests/interop
