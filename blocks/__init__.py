"""The block library."""

from blockflow.blocks.arithmetic import Abs, Gain, Math, Max, Min, Product, Sign, Sum
from blockflow.blocks.custom import ODE, DifferenceEquation, Function
from blockflow.blocks.delays import (
    Delay,
    Difference,
    DiscreteDerivative,
    MovingAverage,
    UnitDelay,
    ZeroOrderHold,
)
from blockflow.blocks.integrators import DiscreteIntegrator, Integrator
from blockflow.blocks.logic import Assertion, Compare, Logic, Not, Stop
from blockflow.blocks.noise import PRBS, GaussianNoise, UniformNoise
from blockflow.blocks.nonlinear import (
    Backlash,
    DeadZone,
    Friction,
    Quantizer,
    RateLimiter,
    Relay,
    Saturation,
)
from blockflow.blocks.pid import PID, ContinuousPID
from blockflow.blocks.routing import Demux, MultiportSwitch, Mux, Selector, Switch
from blockflow.blocks.sources import (
    Chirp,
    Clock,
    Constant,
    Impulse,
    Multisine,
    Pulse,
    Ramp,
    Sequence,
    Sine,
    Step,
)
from blockflow.blocks.state_space import BilinearPlant, DiscreteStateSpace, StateSpace
from blockflow.blocks.transfer_functions import (
    DiscreteFilter,
    DiscreteTransferFunction,
    TransferFunction,
)
from blockflow.blocks.volterra import P1, P2, P1Inverse, VolterraPlant, VolterraSystem

__all__ = [
    "ODE",
    "P1",
    "P2",
    "PID",
    "PRBS",
    "Abs",
    "Assertion",
    "Backlash",
    "BilinearPlant",
    "Chirp",
    "Clock",
    "Compare",
    "Constant",
    "ContinuousPID",
    "DeadZone",
    "Delay",
    "Demux",
    "Difference",
    "DifferenceEquation",
    "DiscreteDerivative",
    "DiscreteFilter",
    "DiscreteIntegrator",
    "DiscreteStateSpace",
    "DiscreteTransferFunction",
    "Friction",
    "Function",
    "Gain",
    "GaussianNoise",
    "Impulse",
    "Integrator",
    "Logic",
    "Math",
    "Max",
    "Min",
    "MovingAverage",
    "MultiportSwitch",
    "Multisine",
    "Mux",
    "Not",
    "P1Inverse",
    "Product",
    "Pulse",
    "Quantizer",
    "Ramp",
    "RateLimiter",
    "Relay",
    "Saturation",
    "Selector",
    "Sequence",
    "Sign",
    "Sine",
    "StateSpace",
    "Step",
    "Stop",
    "Sum",
    "Switch",
    "TransferFunction",
    "UniformNoise",
    "UnitDelay",
    "VolterraPlant",
    "VolterraSystem",
    "ZeroOrderHold",
]
