"""`ForcedSystem`, its parameters, statuses, and the checks of arguments."""
