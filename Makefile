# Every target sets up what it needs: packages in .venv/, real data in data/, results in out/.
PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
DATA = data/geuvadis
export PATH := $(abspath $(VENV))/bin:$(PATH)
BIN = $(abspath $(VENV))/bin

# Runs each script to the end, then names those that failed.
# TENSORQTL may name a Python that has tensorQTL, and QUASAR that program, for the scripts that compare with it.
run_each = failed=; for script in $(1); do \
	    echo "== $$script"; \
	    peer=$$(test -n "$(TENSORQTL)" && grep -q -e --tensorqtl $$script && echo --tensorqtl $(TENSORQTL); \
	        test -n "$(QUASAR)" && grep -q -e --quasar $$script && echo --quasar $(QUASAR)); \
	    $(BIN)/python $$script --data $(DATA) $$peer || failed="$$failed $$script"; \
	done; test -z "$$failed" || { echo "failed:$$failed" >&2; exit 1; }

.PHONY: demo test test-lowest lint geuvadis benchmark validate reproduce clean

demo: $(VENV)/.installed
	$(BIN)/mobs simulate -o out/demo
	for gene in mean variance shape none; do \
	    $(BIN)/mobs fit-baseline out/demo/expression.bed --gene $$gene -o out/demo/$$gene.npz && \
	    $(BIN)/mobs screen out/demo/$$gene.npz out/demo/genotypes.vcf.gz -o out/demo/$$gene.tsv || exit 1; \
	done
	$(BIN)/python scripts/demo_report.py out/demo

# Tests that compare with a missing program are skipped, and listed.
test: $(VENV)/.dev
	-@bash scripts/get_tools.sh bcftools tabix plink2 QTLtools chromium
	$(BIN)/pytest -n auto --maxprocesses 4

# The same tests with each dependency at its floor in pyproject.toml. TESTS may name some of them.
test-lowest: $(LOWEST)/.installed
	PATH="$(abspath $(LOWEST))/bin:$$PATH" $(LOWEST)/bin/pytest $(or $(TESTS),-n auto --maxprocesses 4)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

geuvadis: $(VENV)/.installed $(DATA)/genotypes.chr22.vcf.gz
	$(BIN)/python scripts/geuvadis.py --data $(DATA)

benchmark: $(VENV)/.installed $(DATA)/genotypes.chr22.vcf.gz
	bash scripts/get_tools.sh bcftools tabix plink2 QTLtools chromium
	@$(if $(PARTS),$(BIN)/python scripts/benchmark.py --data $(DATA) $(PARTS),$(call run_each,scripts/benchmark*.py))

validate: $(VENV)/.dev $(DATA)/genotypes.chr22.vcf.gz
	-bash scripts/get_tools.sh plink2 gemma $(if $(wildcard /usr/share/doc/gemma/example),,gemma-doc)
	@$(call run_each,scripts/validate_*.py)

reproduce: $(VENV)/.dev $(DATA)/genotypes.chr22.vcf.gz
	$(BIN)/python scripts/reproduce.py --data $(DATA)

clean:
	rm -rf out

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies = /,/^]/s/^ *"\([^">]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(LOWEST)/floors.txt
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check --constraint $(LOWEST)/floors.txt --editable '.[dev]'
	touch $@

$(DATA)/genotypes.chr22.vcf.gz:
	bash scripts/get_geuvadis.sh $(DATA)
