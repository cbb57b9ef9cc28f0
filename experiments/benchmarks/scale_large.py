"""The benchmark `scale` on 2,500 people. It takes ten times as long, and needs about 4 GB of temporary files."""

from experiments.benchmarks import scale
from experiments.benchmarks.people import print_measured


def measure(data: str | None = None, people: int = 2500) -> dict:
    return scale.measure(data, people)


if __name__ == "__main__":
    print_measured(measure)
