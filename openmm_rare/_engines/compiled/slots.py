"""The arrays that Python and the compiled loop share. Each request in the engine has one slot, a row of each."""

# Columns of `orders`. Python writes all of them, and the loop keeps the last three up to date.
# BEHIND is 1 if the starting velocities are those of half a step earlier.
MASK, BELOW, ABOVE, SIGN, KEEP_ALL, NOISE, BEHIND, FRESH, REMAINING, PEAK = range(10)
ORDER_COLUMNS = 10

# Columns of `reports`: one row for each slot that has ended or has filled its buffer
SLOT, ROWS, VERDICT = range(3)
STOPPED, LIMIT, NOT_FINITE, BUFFER_FULL = range(4)

# Entries of `constants`. A particle collides if a normal deviate is below COLLISION.
TIMESTEP, STEPS_PER_FRAME, DAMPING, TURN_FRAMES, COLLISION = range(5)

# Rows of `scales`, each with an entry for every degree of freedom
PUSH, JIGGLE = range(2)  # what multiplies a force, and a normal deviate
