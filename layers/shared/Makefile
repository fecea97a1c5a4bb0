# Run by `sam build`, from the top of the checkout or of the copy that `entitlements deploy` makes.
# It needs python3.13 on the PATH.
#
# `sam build --cached` looks for changes only in this folder, but the layer also holds schema/, the
# locked packages and ./catalog.toml. So each build changes .last-build, and SAM reuses no build.

LAYER := $(ARTIFACTS_DIR)/python
ENTITLEMENTS_UV ?= .tools/bin/uv
UV := "$(ENTITLEMENTS_UV)"
export UV_SYSTEM_CERTS ?= 1

# Both architectures go into one layer: their native files have different names, and so the
# Architecture parameter cannot disagree with the build.
build-SharedLayer:
	echo "$$(date), process $$$$" > layers/shared/.last-build
	test -x $(UV) || $(MAKE) --no-print-directory $(UV)
	$(UV) export --quiet --frozen --no-dev --extra service --no-emit-project --python python3.13 \
		--output-file "$(ARTIFACTS_DIR)/requirements.txt" > /dev/null
	$(UV) run --quiet --isolated --no-project --python python3.13 \
		--with-requirements "$(ARTIFACTS_DIR)/requirements.txt" \
		layers/shared/check_inputs.py "$(ARTIFACTS_DIR)/catalog.toml" "$(ARTIFACTS_DIR)/own-ca.pem"
	set -e; for arch in x86_64 aarch64; do \
		$(UV) pip install --quiet --python python3.13 --python-platform $$arch-manylinux_2_34 \
			--only-binary :all: --require-hashes --requirement "$(ARTIFACTS_DIR)/requirements.txt" \
			--target "$(ARTIFACTS_DIR)/$$arch"; \
		mkdir -p "$(LAYER)"; \
		cp -R "$(ARTIFACTS_DIR)/$$arch/." "$(LAYER)"; \
		rm -rf "$(ARTIFACTS_DIR)/$$arch"; \
	done
	rm -rf "$(ARTIFACTS_DIR)/requirements.txt" "$(LAYER)/bin" "$(LAYER)/.lock"
	# The RECORD files hold hashes of scripts that contain the build folder's path. With them, builds
	# in two folders would differ.
	rm "$(LAYER)"/*.dist-info/RECORD
	cp -R layers/shared/entitlements "$(LAYER)"
	cp -R schema "$(LAYER)/entitlements"
	mv "$(ARTIFACTS_DIR)/catalog.toml" "$(LAYER)/entitlements"
	if [ -s "$(ARTIFACTS_DIR)/own-ca.pem" ]; then \
		awk 1 "$(LAYER)/certifi/cacert.pem" "$(ARTIFACTS_DIR)/own-ca.pem" \
			> "$(LAYER)/entitlements/database-ca.pem"; \
	fi
	rm "$(ARTIFACTS_DIR)/own-ca.pem"
	find "$(LAYER)" -name __pycache__ -prune -exec rm -rf {} +
	# Compile now, because /opt is read-only and Lambda would otherwise compile at every cold start.
	# Use unchecked hashes, because zipping resets the dates that a normal .pyc is checked against.
	python3.13 -m compileall -q -j 0 --invalidation-mode unchecked-hash \
		-s "$(ARTIFACTS_DIR)" -p /opt "$(LAYER)"
