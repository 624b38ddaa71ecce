"""The arrays that Python and the compiled loop share. Each request in the engine has one slot, a row of each."""

# Columns of `requests`. Python writes all of them, and the loop keeps the last three up to date.
# MASK, BELOW and ABOVE are the fields of `Until`, and SIGN is -1 for a backward request. BEHIND is 1 if the starting
# velocities are those of half a step earlier. FRESH is 1 until the loop has seen the request. REMAINING counts frames.
MASK, BELOW, ABOVE, SIGN, KEEP_ALL, SEED, BEHIND, FRESH, REMAINING, LAMBDA_MAX = range(10)
REQUEST_COLUMNS = 10

# Columns of `reports`: one row for each slot that has ended or has filled its buffer
SLOT, ROWS, STATUS = range(3)
STOPPED, LIMIT, NOT_FINITE, BUFFER_FULL = range(4)

# Entries of `constants`. One call of the loop, a turn, makes at most TURN_FRAMES frames in each lane. A particle
# collides if a normal deviate is below COLLISION.
TIMESTEP, STEPS_PER_FRAME, DAMPING, TURN_FRAMES, COLLISION = range(5)

# Rows of `scales`, each with an entry for every degree of freedom
FORCE_SCALE, NOISE_SCALE = range(2)  # what multiplies a force, and a normal deviate
