"""From a diagram to a program: flatten, trace, schedule, lower."""
