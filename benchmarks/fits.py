"""Free-run fit of `identify`, with its defaults, on three measured plants."""

import time

import numpy as np
from scipy.io import loadmat

import cpe_core as cpe
from tools import measured_data

from .report import save_table

Run = tuple[np.ndarray, np.ndarray]

PLANTS = ("TCLab", "dryer", "arm")
KNOWN = 12  # samples of a test run that set its initial state
PIECES, KEPT = 20, 0.8


def training_and_test(plant: str) -> tuple[list[Run], list[Run]]:
    folder = measured_data.folder()
    if plant == "TCLab":
        return _tclab("*_run_1.csv"), _tclab("*_run_[23].csv")
    if plant == "dryer":
        table = np.loadtxt(folder / "dryer.dat")
    else:
        table = loadmat(folder / "robot_arm_dat.mat")["robot_arm_dat"]
    first, second = ([(half[:, :1], half[:, 1:])] for half in np.array_split(table, 2))
    return first, second


def in_pieces(runs: list[Run]) -> list[Run]:
    """The first 80% of each of 20 equal slots, shuffled."""
    slots, pieces = PIECES // len(runs), []
    for u, y in runs:
        size = len(u) // slots
        spans = [slice(i * size, i * size + round(KEPT * size)) for i in range(slots)]
        pieces += [(u[span], y[span]) for span in spans]
    return [pieces[i] for i in np.random.default_rng(0).permutation(len(pieces))]


def identified(runs: list[Run]) -> cpe.IdentifiedSystem:
    return cpe.identify(cpe.Experiments([u for u, _ in runs], y=[y for _, y in runs]))


def fit(model: cpe.LinearSystem, runs: list[Run]) -> float:
    scores = []
    for u, y in runs:
        error, scored = (y - model.predict(u, y[:KNOWN]))[KNOWN:], y[KNOWN:]
        scores.append(1 - np.sqrt((error**2).mean(axis=0)) / scored.std(axis=0))
    return 100 * float(np.mean(scores))


def _tclab(pattern: str) -> list[Run]:
    files = sorted((measured_data.folder() / "tclab").glob(pattern))
    data = cpe.read_experiments(files, inputs="Q1", outputs=["T1", "T2"], time="Time", dt=5)
    return [(u, y - y[0]) for u, y in zip(data.u, data.y or [], strict=True)]


def main() -> None:
    if not measured_data.present():
        print(f"Skipped the fits: {measured_data.ABSENT}")
        return
    rows = [["whole runs"], ["20 pieces, kept apart"], ["20 pieces, joined end to end"]]
    for plant in PLANTS:
        training, test = training_and_test(plant)
        pieces = in_pieces(training)
        joined = (np.vstack([u for u, _ in pieces]), np.vstack([y for _, y in pieces]))
        for row, runs in zip(rows, (training, pieces, [joined]), strict=True):
            start = time.perf_counter()
            model = identified(runs)
            seconds = time.perf_counter() - start
            row.append(f"{fit(model, test):.1f}<br>order {len(model.A)}, {seconds:.0f} s")
    save_table("fits", ["fit in %, trained on", *PLANTS], rows)


if __name__ == "__main__":
    main()
