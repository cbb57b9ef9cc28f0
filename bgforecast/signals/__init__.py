"""From a Cohort to numbers on the 5-minute grid. Pure functions, no torch."""
