"""The time and memory of `fit` at a memory of 20, as the record grows.

Memory is the peak that NumPy and Python allocate, the record included.

    python benchmarks/volterra/long_records.py
"""

import time
import tracemalloc

import numpy as np

from blockflow.volterra import VolterraModel, fit


def main() -> None:
    random = np.random.default_rng(0)
    plant = VolterraModel(random.normal(size=21), random.normal(size=231))
    print("| Samples | CPU time | Peak memory | Largest error in θ₂ |")
    print("|--:|--:|--:|--:|")
    tracemalloc.start()
    for samples in (10**4, 10**5, 10**6):
        u = random.uniform(-1, 1, samples)
        y = plant.predict(u)
        tracemalloc.reset_peak()
        start = time.process_time()
        model = fit(u, y, 20)
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        error = np.abs(model.theta2 - plant.theta2).max()
        print(f"| {samples:,} | {seconds:.2f} s | {peak / 1e6:.0f} MB | {error:.0e} |")


if __name__ == "__main__":
    main()
