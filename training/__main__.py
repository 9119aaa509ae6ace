"""Run the solvers, draw and fit the examples, and train the chooser. Every step is seeded."""

import os
from concurrent.futures import ProcessPoolExecutor
from itertools import chain, product, repeat
from multiprocessing import get_context
from pathlib import Path

import foam
import meshes
import torch
from tqdm import tqdm

from training import descent, runs, samples
from training.examples import COUNTS
from tsiwarp._methods.local import network


def collected() -> samples.Samples:
    """The same for any number of processes, since each works with one thread."""
    os.environ["OMP_NUM_THREADS"] = "1"
    examples = [(kind, number) for kind, count in COUNTS.items() for number in range(count)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        tutorials = pool.map(foam.run, foam.RUNS, repeat(meshes.FOLDER))
        solved = pool.map(
            runs.states, *zip(*product(range(len(runs.SOLVERS)), range(runs.SEEDS)), strict=True)
        )
        tubes = pool.map(runs.blast_tube, range(runs.TUBES))
        waves = [pool.map(runs.crossing, repeat(dims), range(count)) for dims, count in runs.WAVES.items()]
        for _ in tqdm(chain(tutorials, solved, tubes, *waves), "solving"):
            pass
        found = pool.map(samples.example_samples, *zip(*examples, strict=True), chunksize=10)
        return samples.stacked([window for own in tqdm(found, "fitting", len(examples)) for window in own])


if __name__ == "__main__":
    data = collected()
    torch.set_num_threads(1)
    Path(str(network.WEIGHTS)).write_bytes(network.serialised(descent.train(data)))
