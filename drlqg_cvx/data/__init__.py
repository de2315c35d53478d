"""Calibration: from a log of a plant's inputs and outputs to KL balls for its noise.

Start with `calibration.py`, which has the public function `calibrate`. It works in three stages:

1. Read and check the log (`logs.py`). `columns.py` finds the signals in a data frame. `clocks.py`
   finds the time stamps, with `headers.py` and `dates.py`. `stamps.py` checks them for holes, and
   `alignment.py` checks that those of the inputs and the outputs agree.
2. Fit the noise covariances by maximum likelihood (`fitting.py`), from `first_guess.py`.
   `unknowns.py` describes the unknowns. The likelihood is in `likelihood.py`, and for a log with
   missing measurements in `missing.py` and `stretches.py`. `series.py` has their recursions.
3. Choose the radii (`bootstrap.py`), and test the model's assumptions (`diagnostics.py`).
   `refusals.py` has the messages for a log that does not fit.

Throughout, a *role* is `"process"` or `"measurement"` for a noise, and `"inputs"` or `"outputs"`
for a signal.
"""
