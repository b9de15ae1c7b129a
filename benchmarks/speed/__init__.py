"""Blockflow's speed beside hand-written C, plain Python and other simulators.

An implementation is a module with a function for each workload that it can do. The function takes
the number of ticks and does all set-up. It returns the run: a function that simulates from the
initial state and gives the output `y`, with a value for each tick from tick 0 on.
"""
