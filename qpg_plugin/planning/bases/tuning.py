"""How a run in unbiased bases shares out its time. These numbers never bear on validity.

They were chosen on benchmarks/bases.py. `_OF_TIME` means a share of the run's `--time`.
"""

# The pilot finds the brightness.
FIRST_WINDOW_S = 1e-5  # short enough to waste few photons of a bright source on many outputs
PILOT_OF_SWITCHING = 0.3  # counting for less would save no lab time worth having
PILOT_CLICKS = 10  # give the brightness to 30%
PILOT_GROWTH = 10  # at most, since the last pilot may have been dark by chance
PILOT_OF_TIME = 0.1

# Random bases find the Schmidt modes.
SURVEY_BASES = 6  # fewer leave the fit with false peaks
SURVEY_CLICKS = 6  # for each amplitude of the state, in the first survey
LOST = 0.3  # doubt above which the fit is no guide to the next bases
SURVEY_BASES_LATER = 2
LEARNING_STEP = 0.4  # of the time spent, so that no sweep rests on too old an estimate
SLOW_LEARNING_STEP = 1.0  # the same, once the ket is known far better than shot noise needs
SETTLED = 0.003  # doubt below which that is so
WORTH_TESTING = 2.0  # times the time spent; a test that needs more waits for a better estimate
HOPE = 1.0  # times the doubt may be what passes for noise
LAST_CHANCE = 0.4  # of the time; after that, the run secures what it can
FIT_TRIES = 3
FALSE_PEAK = 2.0  # times its doubt: a fit that has moved further sat on one

# An expected state is kept, with more noise, until learning would be quicker.
SURPRISE = 4.0  # nats by which more noise has to fit better
SHORTFALL_SIGMAS = 2.5  # or by which the witness has to miss its prediction
SWEEPS_CHECKED = 4  # the last ones
LEARNING_PAIRS = 35  # for each amplitude and each window of a basis, roughly

# Sweeps gather the evidence. A run can stop only at the end of one.
FEWEST_TESTS = 2  # sweeps before a stop, so that drift has a chance to show
EVIDENCE_NOISE = 1.3  # the standard deviation of the evidence, over the root of its mean
FIRST_OF_NEEDED = 0.65  # where a second sweep has to follow anyway
MOST_SWEEPS = 7  # for the whole evidence; shorter ones would mostly switch
SWEEPS_TO_DOUBLE = 12  # the time spent, so that an unlucky run ends in few sweeps
COUNTING_OF_SWITCHING = 0.1  # at least, since it then costs next to nothing
SWEEP_OF_TIME = 0.3
LEAP_SHARE = 0.4  # of the time left, for a design that skips ranks which are not yet ruled out
REDESIGN_AT = 1.3  # times the counting time, misfit or noise that the last design knew

# The design
TILTS = (1.0, 0.7, 0.35, 0.0)  # powers of the filter that would make all amplitudes equal
GAIN_STEP = 0.04  # in the log; equal gains let sweeps share one search for tilted kets
EFFICIENCY_PER_TILT = 0.5  # about what that search charges in unbiased bases
WINDOW_S = 1e-5  # of computing, for each window and mode of a sweep
ROW_S = 1e-7  # likewise, for each row and mode
MOST_WINDOWS = 2000  # in a sweep; a shaper that is so quick would wait for the computer ...
WORTH_MORE = 0.7  # ... so further bases have to cut the lab time to this share
SURE = 0.7  # standard deviations by which so long a sweep aims past its goal
