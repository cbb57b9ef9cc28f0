# Variables: DATA, MODEL, SCENARIO, CONFIG, OUT, TRIALS, ARGS (key=value overrides), PORT.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
READY := .venv/.installed
CLI := $(BIN)/bgforecast
# Two single-threaded processes get through small fits faster than threads do.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

# Paths may hold spaces and quotes, and the shell leaves a ~ after = alone.
quote = '$(subst ','\'',$(if $(filter ~/%,$(firstword $1)),$(HOME)$(subst ^~,,^$1),$1))'
option = $(if $(value $2),$1 $(call quote,$(value $2)))
FILE = $(call option,,CONFIG)
WHERE = $(call option,--data,DATA) $(call option,--out,OUT)
WHAT = $(call option,--model,MODEL) $(call option,--scenario,SCENARIO)

.DEFAULT_GOAL := help
.PHONY: help install train-forecast train-recommend tune study pretrain explore ui test test-all lint benchmark record-study docs

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-16s %s\n", $$1, $$2}' Makefile
	@echo 'Variables: DATA MODEL SCENARIO CONFIG OUT TRIALS PORT ARGS="key=value ..."'

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	@touch $@

install: $(READY) ## build .venv with the tested versions

train-forecast: $(READY) ## train and test a forecaster, log it to MLflow, write OUT
	@$(CLI) train $(FILE) $(WHERE) $(WHAT) task=forecast $(ARGS)

train-recommend: $(READY) ## the same for a carb or bolus recommender
	@$(CLI) train $(FILE) $(WHERE) $(WHAT) task=recommend $(ARGS)

tune: $(READY) ## search for settings with Optuna, then train and test the best
	@$(CLI) tune $(FILE) $(WHERE) $(WHAT) $(call option,--trials,TRIALS) $(ARGS)

study: $(READY) ## run the comparison in CONFIG, such as experiments/mohebbi.yaml
	@$(CLI) study $(FILE) $(WHERE) $(ARGS)

pretrain: $(READY) ## pre-train on the cohorts in DATA that CONFIG names; left out, those of the shipped weights
	@$(CLI) pretrain $(FILE) $(WHERE) $(ARGS)

explore: $(READY) ## look at the forecasts of MODEL (a model's folder; left out, pretrained) on a local page
	@$(CLI) explore $(call option,,MODEL) $(call option,--data,DATA) $(call option,--port,PORT) $(ARGS)

ui: $(READY) ## browse runs in the MLflow UI on 127.0.0.1
	@$(CLI) ui $(call option,--port,PORT)

test: $(READY) ## the tests that need no server, browser or real data
	$(PYTEST) -m 'not slow and not real_data' $(ARGS)

test-all: $(READY) ## all tests; BGFORECAST_REAL_DATA names the folder of real data
	$(PYTEST) $(ARGS)

lint: $(READY) ## ruff, mypy and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(READY) ## measure speed and memory, or the benchmarks that ARGS names; timings need an idle machine
	@$(BIN)/python -m experiments.benchmarks $(WHERE) $(ARGS)

record-study: $(READY) ## run or resume the study in CONFIG, and keep its summary in experiments/results/
	@$(BIN)/python -m experiments.manual.record_study $(FILE) $(WHERE) $(ARGS)

docs: $(READY) ## write the figures of experiments/results/ into the README and the manual
	@$(BIN)/python -m experiments.manual $(ARGS)
