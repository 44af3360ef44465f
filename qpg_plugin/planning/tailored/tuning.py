"""How a tailored run shares out its time. These numbers bear on lab time, never on validity.

They were chosen on benchmarks/photons.py. `_OF_TIME` means a share of the run's `--time`.
"""

# The pilot finds the brightness and the pairing.
FIRST_WINDOW_S = 1e-4  # short enough to waste few photons of the brightest source
FIRST_PILOT_OF_SWITCHING = 0.1  # counting for less would save no lab time worth having
FIRST_PILOT_OF_TIME = 0.02
PILOT_CLICKS = 12  # give the brightness to 30%
PILOT_CLICKS_PER_MODE = 6  # leave a mode without a click in one of 400 cases
PILOT_AIM = 1.3  # times the wanted clicks, so that one more pilot usually suffices
PILOT_GROWTH = 30  # at most, since the last pilot may have been dark by chance
USUAL_SHARE = 0.6  # of all pairs in equal or mirrored modes spares the scan of the others
USUAL_CONTRAST = 4  # without four ports, so does this ratio between those two pairings ...
USUAL_SHARE_LIT = 0.7  # ... if this share of the modes has clicked

# Surveys find the phases.
SURVEY_PAIRS = 70  # for each ordered pair of modes: about 25 counts on each fringe
SURVEY_OF_TIME = 0.25  # at most, so that time is left to test
SURVEY_OF_SWITCHING = 0.5  # a slow shaper makes counting cheap by comparison ...
SLOW_SURVEY_OF_TIME = 0.05  # ... up to this
PROBES_PER_BLUR = 4  # time on the phases, for each share of the margin that their doubt uses up
FEWEST_PROBES, MOST_PROBES = 0.15, 0.6  # of a sweep; fewer are not worth their settings

# Sweeps gather the evidence. A run can stop only at the end of one.
FEWEST_TESTS = 3  # sweeps before a stop, so that drift has a chance to show
SWEEP_OF_NEEDED = 0.4  # of the time that the missing evidence should take, to overshoot little
SLOW_SWEEP_OF_NEEDED = 0.7  # the same where switching takes as long as counting
MOST_SWEEPS = 7  # for the whole evidence; shorter ones would mostly switch
SWEEPS_TO_DOUBLE = 16  # the time spent, so that an unlucky run ends in few sweeps
DRIFTING_SWEEPS_TO_DOUBLE = 30  # the same under drift, which favors short sweeps
LEARNING_STEP = 0.6  # of the time spent, so that no sweep rests on too old an estimate
SWEEP_OF_TIME = 0.125

# Solving and fitting are slow.
REDESIGN_AT = 1.4  # times the counting time, or the misfit, that the last design knew
PATIENCE = 1.5  # times its allotted time that a design may need before it is replaced

# A run that falls short points to unbiased bases, unless its modes are matched and strong.
WELL_MATCHED = 0.97  # of the coincidences
WEAK = 0.3  # of the strongest pair's population
