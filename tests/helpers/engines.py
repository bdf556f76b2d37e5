"""Reading a search's engine, beneath the public functions."""

import numpy as np


def every_snr(engine):
    """Along (row, column), from the tasks. Each template must be in exactly one."""
    snr = np.full((engine.bank.n_rows, engine.bank.n_frequencies), np.nan)
    for task in range(engine.summation.n_tasks):
        rows, columns = engine.summation.task(task)
        for batch in engine.evaluate(rows, columns):
            assert np.isnan(snr[batch.rows, columns.start : columns.stop]).all()
            snr[batch.rows, columns.start : columns.stop] = batch.snr
    assert not np.isnan(snr).any()
    return snr
