"""k-NN build time and throughput at equal recall: skprox beside its peers, in one run.

    pip install -e ".[bench]"
    python examples/benchmarks/neighbors.py [datasets] [--contenders ...] [--output FOLDER]

Writes a table, a plot and the measured points for each data set. With slack and SymphonyQG among
the contenders, a second table has single queries, small batches and one thread.
"""

import math
import sys
from pathlib import Path

import calls

import datasets
import harness
from harness import LEVELS
from peers import CONTENDERS, K, build, scout

N_ROUNDS = 3
SLACK = CONTENDERS["slack"].label
REFERENCE = CONTENDERS["symphonyqg"].label


def compare(dataset: str, names: list[str], output: Path) -> None:
    """Measure the named contenders on one data set, and write the results."""
    data = datasets.load(dataset)
    built, build_seconds, packages = {}, {}, []
    for name in names:
        contender = CONTENDERS[name]
        try:
            sweeps, seconds = build(contender, data)
        except ImportError as error:
            print(f"{dataset}, {contender.label}: skipped ({error})", flush=True)
            continue
        built[contender.label] = sweeps, data.head(contender.n_queries)
        build_seconds[contender.label] = seconds
        packages.append(contender.package)
        print(f"{dataset}, {contender.label}: built in {seconds:.1f} s", flush=True)
    if not built:
        return

    entrants = {label: (scout(sweeps, own), own.test) for label, (sweeps, own) in built.items()}
    points = harness.race(entrants, N_ROUNDS)
    figures = {
        label: [seconds, *(harness.throughput_at(points[label], level) for level in LEVELS)]
        for label, seconds in build_seconds.items()
    }
    columns = ["Build, s", *(f"Queries/s at {level:.2f}" for level in LEVELS)]
    ratios = ["Build ratio", *(f"Ratio at {level:.2f}" for level in LEVELS)]
    reference = figures.get(REFERENCE, [math.nan] * len(columns))
    rows = [
        [label, *own, *(a / b for a, b in zip(own, reference, strict=True))]
        for label, own in figures.items()
    ]
    n_rows, width = data.train.shape
    title = f"{dataset}, {n_rows:,} x {width}, {len(data.test):,} queries, k = {K}"
    caption = f"{title}. Ratios are to {REFERENCE}. Versions: {harness.versions(packages)}."
    path = output / f"neighbors_{dataset}.rst"
    harness.write_table(path, caption, ["Contender", *columns, *ratios], rows)
    harness.write_points(path.with_suffix(".csv"), points)
    harness.plot_fronts(path.with_suffix(".png"), title, points)

    if SLACK in built and REFERENCE in built:
        table = calls.compare({label: built[label][0] for label in (SLACK, REFERENCE)}, data)
        caption = f"{dataset}: {table.caption}"
        harness.write_table(output / f"calls_{dataset}.rst", caption, table.header, table.rows)


def main() -> None:
    parser = harness.make_parser(__doc__)
    harness.add_selection(parser, "datasets", datasets.BUILDERS)
    harness.add_selection(parser, "--contenders", CONTENDERS)
    arguments = parser.parse_args()
    for dataset in arguments.datasets:
        compare(dataset, arguments.contenders, arguments.output)


if __name__ == "__main__":
    try:
        main()
    except datasets.MissingDataError as error:
        sys.exit(str(error))
