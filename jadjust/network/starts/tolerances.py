"""The tolerances that several steps share."""

import math

SLACK = 1e-4  # of a sight: how far start coordinates may be off before a misfit means anything
NOISE = 3  # a misclosure of up to this many sigmas means nothing either
WELL_MEASURED = 30  # a value of this many sigmas is safe to divide by
TINY = 1e-9  # metres, added to a divisor that may be zero
SHORT_SIGHT = 1e-3  # of a typical sight: on shorter ones an angle's tolerance stops growing
ON_TARGET = 1e-5  # of a typical sight: any angle fits a point this close to its target
# Costs that differ by less than this do not tell two solutions apart: five tolerances in one tie.
MARGIN = math.log1p(5.0**2)
CLEAR = 2 * MARGIN  # a lead that one bad tie would not give
CONFIRMING_STARTS = 3  # if fewer random starts reach a minimum, they may have missed a rival
