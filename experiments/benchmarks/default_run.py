"""Time, memory and scores of the whole default run."""

from experiments.benchmarks.common import report, train_command

if __name__ == "__main__":
    report(train_command)
