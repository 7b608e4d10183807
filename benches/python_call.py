"""Times the Python package in an interpreter of its own, for dedup.py. Takes a .npy file and a threshold."""

import json
import statistics
import sys
import time
from pathlib import Path


def peak_bytes() -> int:
    """Of this program alone: `getrusage` would count the process that started it."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def main(path: str, tau: float) -> None:
    start = time.perf_counter()
    import numpy as np

    import datafusion_sieve as sieve

    import_seconds = time.perf_counter() - start
    matrix = np.load(path)

    def run(rows: np.ndarray) -> tuple[int, float]:
        start = time.perf_counter()
        return len(sieve.dedup(rows, tau).kept), time.perf_counter() - start

    small = [1000 * run(matrix[at * 1000 :][:1000])[1] for at in range(21)]
    before = peak_bytes()
    kept, seconds = run(matrix)
    figures = {"import_seconds": import_seconds, "small_ms": [small[0], statistics.median(small[1:])], "kept": kept}
    print(json.dumps(figures | {"seconds": seconds, "extra_memory": (peak_bytes() - before) / matrix.nbytes}))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
