"""Every case beside its baseline: `python -m benchmarks.bench [PART OF A NAME]...`"""

import math
import multiprocessing
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.cases import CASES
from benchmarks.result import Result

RATIOS = (
    ("guangdong, PCPM baseline, connected", "guangdong, over MMS, connected"),
    ("120 devices, central baseline, connected", "120 devices, in process, connected"),
    ("120 devices, central baseline, islanded", "120 devices, in process, islanded"),
    ("community-100, central baseline, connected", "community-100, in process, connected"),
    ("community-100, central baseline, islanded", "community-100, in process, islanded"),
    ("1000 devices, over MMS, connected", "100 devices, over MMS, connected"),
)


def measure(name: str) -> Result:
    warnings.simplefilter("ignore")  # The power flow judges every answer.
    with tempfile.TemporaryDirectory() as folder:
        runs = list(CASES[name](Path(folder)))
    medians = (median(getattr(run, key) for run in runs) for key in ("seconds", "cost", "rounds"))
    return Result(*medians, runs[-1].note, runs[-1].peak_mb or Result.peak_so_far())


def main(wanted: list[str]) -> None:
    results: dict[str, Result] = {}
    print("| Case | Seconds | Rounds | Cost | Above central | Peak MB | Note |\n" + "|---" * 7 + "|")
    for name in CASES:
        if wanted and not any(part in name for part in wanted):
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            own = results[name] = fresh.submit(measure, name).result()
        parts = name.split(", ")
        best = results.get(f"{parts[0]}, central baseline, {parts[-1]}")
        gap = own.cost / best.cost - 1 if best and best is not own else math.nan
        figures = (
            (own.seconds, ".2f"),
            (own.rounds, "g"),
            (own.cost, ".2f"),
            (gap, ".3%"),
            (own.peak_mb, ".0f"),
        )
        cells = ("" if math.isnan(value) else format(value, spec) for value, spec in figures)
        print("|", " | ".join([name, *cells, own.note]), "|", flush=True)
    print()
    for slow, fast in RATIOS:
        if slow in results and fast in results:
            print(f"{slow} takes {results[slow].seconds / results[fast].seconds:.1f} times as long as {fast}")


if __name__ == "__main__":
    main(sys.argv[1:])
