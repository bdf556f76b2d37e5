"""Batches of trials, for tests that look at the data beneath `simulate`."""

import numpy as np

from pftoolkit.methods.base import TrialSetup
from pftoolkit.methods.population import Population
from pftoolkit.montecarlo.batch import TrialBatch, responses_of
from pftoolkit.montecarlo.draws import Cell

LOSS_FREE = {"frequency_mismatch": 0, "psi_mismatch": 0, "bin_mismatch": False}


def batch_of(observation, amplitude, count, **population):
    setup = TrialSetup.at(observation, 100.0, 0.0, 0.5, Population.checked(**population))
    cell = Cell(np.uint64(7), amplitude, count)
    return setup, TrialBatch(setup, responses_of(setup), cell, range(count))


def power_of(batch, n_sfts):
    blocks = []
    batch.map_power(lambda power, psi, _: blocks.append(power[:, :n_sfts].astype(float)) or psi)
    return np.concatenate(blocks)
