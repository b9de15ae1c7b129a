"""Other simulators, each used in the fastest way that its documentation offers."""
