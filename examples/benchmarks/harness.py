"""What the benchmarks share: timing, sweeps, tables, plots and the command line."""

import argparse
import csv
import gc
import math
import multiprocessing
import os
import platform
import sys
import time
import tracemalloc
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from unittest import mock

import joblib
import numpy as np

T = TypeVar("T")

#: Answers a batch of queries at one setting.
Search = Callable[[np.ndarray], Any]
#: Series of settings, each ordered from cheap to expensive.
Sweeps = list[list[Search]]

N_THREADS = joblib.cpu_count()
LEVELS = (0.90, 0.95, 0.99)
#: Queries that tell a setting's recall, and that time one slower than SLOW_RATE queries a second.
SHORT_BATCH, SLOW_RATE = 2000, 5000
#: Settings below this recall are too far from every level to be worth timing.
RECALL_FLOOR = 0.85
#: A call this long evens out disturbances by itself, and sits out the later rounds.
LONG_SECONDS = 2
#: In a round, each setting of each contender is repeated for this long.
TURN_SECONDS = 0.3
OUTPUT = Path(__file__).resolve().parents[2] / "doc" / "benchmarks"


class Point(NamedTuple):
    """What one setting of one contender achieved."""

    recall: float
    throughput: float


class Setting(NamedTuple):
    """One setting of a contender, and the best that it has achieved so far."""

    search: Search
    point: Point


class Table(NamedTuple):
    """What one benchmark measured."""

    caption: str
    header: list[str]
    rows: list[list[str | float]]


def cpu_name() -> str:
    """Return the CPU's model and, where the system tells, its best integer instruction set."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.processor() or platform.machine()
    info = {key.strip(): value.strip() for key, _, value in (s.partition(":") for s in lines)}
    flags = info.get("flags", info.get("Features", "")).split()
    known = {"avx512_vnni": "AVX-512 VNNI", "avx_vnni": "AVX-VNNI", "avx2": "AVX2", "asimd": "NEON"}
    best = next((f" ({label})" for flag, label in known.items() if flag in flags), "")
    return info.get("model name", platform.machine()) + best


def machine() -> str:
    """Describe the hardware, for a caption."""
    target = os.environ.get("NUMBA_CPU_NAME")
    return f"{cpu_name()}, {N_THREADS} cores" + (f", Numba targeting {target}" if target else "")


def versions(packages: Iterable[str]) -> str:
    """List the versions of those packages that are installed, for a caption."""
    found = []
    for package in dict.fromkeys(packages):
        try:
            found.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            continue
    return ", ".join(found)


def timed(call: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """Return the result of one call and the seconds it took."""
    start = time.perf_counter()
    result = call(*args, **kwargs)
    return result, time.perf_counter() - start


def best_time(call: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """Like `timed`, but keep the fastest of up to five calls, starting none after a second.

    Other work on the machine only ever adds time, and disturbs short calls most.
    """
    result, seconds = timed(call, *args, **kwargs)
    times = [seconds]
    while len(times) < 5 and sum(times) < 1:
        times.append(timed(call, *args, **kwargs)[1])
    return result, min(times)


def traced(call: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float, float]:
    """Return the result of a call, the megabytes that it holds on to, and those at its peak."""
    tracemalloc.start()
    result = call(*args, **kwargs)
    gc.collect()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return result, held / 1e6, peak / 1e6


def in_subprocess(environment: Mapping[str, str], call: Callable[..., T], *args: Any) -> T:
    """Run a module-level function in a new interpreter, with extra environment variables."""
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(call, *args).result()


def sweep(
    sweeps: Sweeps,
    queries: np.ndarray,
    recall_of: Callable[[Any], float],
    goal: float = LEVELS[-1],
    timer: Callable[[Search, np.ndarray], tuple[Any, float]] = best_time,
) -> list[Setting]:
    """Time each series of settings until it reaches the recall ``goal`` or stops gaining."""
    settings = []
    for searches in sweeps:
        last_gain = Point(-1, math.inf)
        for search in searches:
            found, seconds = timer(search, queries)
            point = Point(recall_of(found), len(queries) / seconds)
            settings.append(Setting(search, point))
            if point.recall >= goal:
                break
            if point.recall > last_gain.recall + 0.0005:
                last_gain = point
            elif point.throughput < last_gain.throughput / 1.5:
                # Close settings can tie, so give up only when more time has bought nothing.
                break
    return settings


def shortlist(settings: Sequence[Setting]) -> list[Setting]:
    """Drop the settings that cannot shape the throughput at any of the recall levels."""
    points = [setting.point for setting in settings]

    def is_outrun(point: Point) -> bool:
        return any(p.recall >= point.recall and p.throughput > 2 * point.throughput for p in points)

    kept = [setting for setting in settings if not is_outrun(setting.point)]
    # The last setting below the floor stays, so that there is one to interpolate from.
    floor = max((s.point.recall for s in kept if s.point.recall < RECALL_FLOOR), default=0)
    return [setting for setting in kept if setting.point.recall >= floor]


def race(
    entrants: Mapping[str, tuple[Sequence[Setting], np.ndarray]], n_rounds: int = 2
) -> dict[str, list[Point]]:
    """Time each entrant's settings on its queries in more rounds, and keep their best.

    A machine's speed drifts over minutes, so entrants take turns, every other time in reverse.
    """
    points = {label: [s.point for s in settings] for label, (settings, _) in entrants.items()}
    for n_earlier in range(n_rounds):
        for label in list(entrants)[:: -1 if n_earlier % 2 else 1]:
            settings, queries = entrants[label]
            for place, (search, (recall, first_rate)) in enumerate(settings):
                batch = queries[:SHORT_BATCH] if first_rate < SLOW_RATE else queries
                if n_earlier and len(batch) / first_rate > LONG_SECONDS:
                    continue
                times = [timed(search, batch)[1]]
                while sum(times) < TURN_SECONDS:  # one hiccup would decide a single short call
                    times.append(timed(search, batch)[1])
                rate = len(batch) / min(times)
                # The sweep's time counts only if it was for the same batch.
                if n_earlier or (len(batch) <= SHORT_BATCH < len(queries)):
                    rate = max(rate, points[label][place].throughput)
                points[label][place] = Point(recall, rate)
    return points


def pareto_front(points: Sequence[Point]) -> list[Point]:
    """Return the points that no other beats on both counts, by rising recall."""
    front: list[Point] = []
    for point in sorted(points, reverse=True):
        if not front or point.throughput > front[-1].throughput:
            front.append(point)
    return front[::-1]


def throughput_at(points: Sequence[Point], level: float) -> float:
    """Interpolate queries per second at a recall level; NaN if it was not reached."""
    recalls, rates = np.transpose(pareto_front(points))
    return float(np.exp(np.interp(level, recalls, np.log(rates), right=np.nan)))


def cell(value: str | float) -> str:
    """Format a table entry: three significant digits or a whole number, and a dash for NaN."""
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "\N{EN DASH}"
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 99.95 else f"{value:#.3g}"


def write_table(
    path: Path, caption: str, header: Sequence[str], rows: Iterable[Sequence[str | float]]
) -> None:
    """Print a table and save it as reStructuredText, adding the hardware to its caption."""
    cells = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["=" * width for width in widths]
    lines = [
        "   " + "  ".join(map(str.ljust, row, widths)).rstrip()
        for row in (rule, cells[0], rule, *cells[1:], rule)
    ]
    text = "\n".join([f".. table:: {caption} Measured on {machine()}.", "", *lines, ""])
    print(f"\n{text}", flush=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def write_points(path: Path, points: Mapping[str, Sequence[Point]]) -> None:
    """Save every measured setting as CSV, so that a table can be checked or replotted."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["contender", "recall", "queries_per_second"])
        for label, measured in points.items():
            writer.writerows((label, f"{p.recall:.4f}", f"{p.throughput:.1f}") for p in measured)


def plot_fronts(path: Path, title: str, points: Mapping[str, Sequence[Point]]) -> None:
    """Plot each contender's best throughput against recall; skprox gets the heavy lines."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, measured in points.items():
        recalls, rates = np.transpose(pareto_front(measured))
        width = 2.8 if label.startswith("skprox") else 1.2
        axes.plot(recalls, rates, "o-", label=label, linewidth=width, markersize=4)
    axes.set(xlabel="Recall", ylabel="Queries per second", yscale="log", xlim=(0.8, 1.004))
    axes.set_title(f"{title}\n{machine()}", fontsize="medium")
    axes.grid(which="both", alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def make_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the ``--output`` option that every benchmark takes."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--output", type=Path, default=OUTPUT, help="folder for results (default: doc/benchmarks)"
    )
    return parser


def add_selection(parser: argparse.ArgumentParser, name: str, options: Collection[str]) -> None:
    """Add an argument that picks some of ``options``, and all of them by default."""

    # Before Python 3.12, ``choices`` rejects a positional list that is left out.
    def check(value: str) -> str:
        if value not in options:
            raise argparse.ArgumentTypeError(f"{value!r} is not one of {', '.join(options)}")
        return value

    parser.add_argument(
        name,
        nargs="+" if name.startswith("-") else "*",
        type=check,
        default=list(options),
        help=f"any of {', '.join(options)} (default: all)",
    )


def write_tables(
    prefix: str,
    description: str | None,
    benchmarks: Mapping[str, tuple[Callable[[], Table], Sequence[str]]],
) -> None:
    """Run the benchmarks that the command line names, each given with the packages it compares."""
    parser = make_parser(description)
    add_selection(parser, "names", benchmarks)
    arguments = parser.parse_args()
    for name in arguments.names:
        run, packages = benchmarks[name]
        print(f"Measuring {name}", flush=True)
        try:
            caption, header, rows = run()
        except ModuleNotFoundError as error:
            print(f"{name}: skipped ({error})", flush=True)
        except FileNotFoundError as error:  # says how to get the data
            sys.exit(str(error))
        else:
            caption += f" Versions: {versions(['skprox', *packages])}."
            write_table(arguments.output / f"{prefix}_{name}.rst", caption, header, rows)
