"""Why a branch or a curve ends. Saved results hold these words."""

MOST_POINTS = 2000

AT_BOUND = "reached the end of the range"
CLOSED = "closed on itself"
JOINED = "joined a branch already followed"
STUCK = "could not go on: no solution was found at the shortest step"
TOO_LONG = f"reached the limit of {MOST_POINTS} points"
UNBOUNDED = "ran off toward infinity"
TOO_UNSTABLE = "became too unstable for shooting"
SINGULAR = "met a gait that cannot be computed, as where the constraints lose rank"
EQUILIBRIUM = "shrank to an equilibrium"
GRAZING = "met a grazing, where an impact begins or ceases"
OUT_OF_RANGE = "reached orbits on which the feedback law takes a parameter out of its range"
INCOMPLETE = (STUCK, TOO_LONG, TOO_UNSTABLE, SINGULAR)
