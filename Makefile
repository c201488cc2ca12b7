# Needs only Python 3.11+ and Java 17+. Choose another interpreter with: make demo PYTHON=python3.12
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

# Spark's workers must run this environment's Python, and its own pyspark.
export PYSPARK_PYTHON := $(CURDIR)/$(BIN)/python
unexport SPARK_HOME PYSPARK_DRIVER_PYTHON

.PHONY: demo test lint pictures clean
.DELETE_ON_ERROR:

demo: $(VENV)/demo.installed out/flights.parquet
	$(BIN)/sparkglm fit conf/flights.toml
	$(BIN)/sparkglm score conf/flights.toml
	@head -n 4 out/flights-scores.csv

test: $(VENV)/dev.installed
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy sparkglm

pictures: $(VENV)/dev.installed
	$(BIN)/python jobs/draw_pictures.py docs/pictures

params: $(VENV)/dev.installed
	$(BIN)/python jobs/describe_params.py

clean:
	rm -rf $(VENV) out

out/flights.parquet: jobs/export_flights.py | $(VENV)/demo.installed
	$(BIN)/python jobs/export_flights.py $@

$(VENV)/demo.installed $(VENV)/dev.installed: $(VENV)/%.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing sparkglm[$*] into $(VENV). The first time takes a few minutes."
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("sparkglm needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
