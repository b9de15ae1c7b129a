"""PID controllers."""

from typing import Literal

import numpy as np

from blockflow.model.arguments import Numbers, Signal
from blockflow.model.block import Block, Icon

from ._checks import check_limits, check_positive, check_vectors
from ._signals import PRESENT_SHARE, as_signal, limited, spread


class PID(Block):
    """y(k) = kp·u(k) + I(k) + D(k), kept within the limits;  at rest before the first sample.
    I = the integral of ki·u, by method;  its state starts at initial
    D(k) = kd·(u(k) − u(k−1))/dt,  or with n:  D = n·(kd·u − the integral of D, by filter_method)

    A discrete PID controller in parallel form; its input is the error. `n` is the bandwidth of the
    derivative's filter in rad/s. A `forward` filter is stable only while n·dt < 2.

    Against wind-up, `clamp` freezes the integral while the excess over a limit has the sign of
    ki·u, and `back_calculation` adds kb·(limited − unlimited) to the integral's input.
    """

    kp: Numbers = 1.0
    ki: Numbers = 0.0
    kd: Numbers = 0.0
    n: Numbers | None = None
    method: Literal["forward", "backward", "trapezoidal"] = "forward"
    filter_method: Literal["forward", "backward", "trapezoidal"] = "backward"
    lower: Numbers | None = None
    upper: Numbers | None = None
    anti_windup: Literal["clamp", "back_calculation", "none"] = "clamp"
    kb: Numbers = 1.0
    initial: Numbers = 0.0

    def validate(self) -> None:
        _check(self)

    def start(self) -> Signal:
        return as_signal(self.initial), 0.0

    def output(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return limited(self._unlimited(x, u), self.lower, self.upper)

    def update(self, t: Signal, x: Signal, u: Signal) -> Signal:
        integral, lagged = x
        # Where the integral feeds through, the correction acts on its own cause; this solves that.
        kb = self.kb / (1 + PRESENT_SHARE[self.method] * self.dt * self.kb)
        rate = _integral_rate(self, u, self._unlimited(x, u), kb)
        if self.n is None:
            return integral + self.dt * rate, self.kd * u
        return integral + self.dt * rate, lagged + self.dt * self._derivative_term(lagged, u)

    def _unlimited(self, x: Signal, u: Signal) -> Signal:
        integral, lagged = x
        proportional = (self.kp + PRESENT_SHARE[self.method] * self.dt * self.ki) * u
        # Grouped so that, without kd, a single sum waits for the input.
        return proportional + (integral + self._derivative_term(lagged, u))

    def _derivative_term(self, lagged: Signal, u: Signal) -> Signal:
        if self.n is None:
            return (self.kd * u - lagged) * (1 / self.dt)
        bandwidth = self.n / (1 + PRESENT_SHARE[self.filter_method] * self.dt * self.n)
        return (self.kd * u - lagged) * bandwidth

    def icon(self) -> Icon:
        return Icon("box", f"{_terms(self)}(z)")


class ContinuousPID(Block):
    """Y(s) = (kp + ki/s + kd·n·s/(s + n))·U(s), kept within the limits.
    y(0) = (kp + kd·n)·u(0) + initial.

    A continuous PID controller in parallel form; its input is the error. `n` is the bandwidth of
    the derivative's filter in rad/s, and RK4 needs n·solver_step below about 2.7. `initial` starts
    the integral, and `anti_windup` is as in `PID`.
    """

    kp: Numbers = 1.0
    ki: Numbers = 0.0
    kd: Numbers = 0.0
    n: Numbers = 100.0
    lower: Numbers | None = None
    upper: Numbers | None = None
    anti_windup: Literal["clamp", "back_calculation", "none"] = "clamp"
    kb: Numbers = 1.0
    initial: Numbers = 0.0

    def validate(self) -> None:
        _check(self)

    def start(self) -> Signal:
        return as_signal(self.initial), 0.0

    def output(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return limited(self._unlimited(x, u), self.lower, self.upper)

    def derivative(self, t: Signal, x: Signal, u: Signal) -> Signal:
        rate = _integral_rate(self, u, self._unlimited(x, u), self.kb)
        return spread(rate, x[0]), self.n * (self.kd * u - x[1])

    def _unlimited(self, x: Signal, u: Signal) -> Signal:
        integral, lagged = x
        return self.kp * u + integral + self.n * (self.kd * u - lagged)

    def icon(self) -> Icon:
        return Icon("box", f"{_terms(self)}(s)")


def _check(pid: PID | ContinuousPID) -> None:
    check_vectors(pid, "kp", "ki", "kd", "n", "kb", "initial", infinite=("lower", "upper"))
    check_limits(pid)
    check_positive(pid, "n")
    check_positive(pid, "kb", zero=True)


def _integral_rate(pid: PID | ContinuousPID, u: Signal, unlimited: Signal, kb: Signal) -> Signal:
    rate = pid.ki * u
    if pid.anti_windup == "none" or (pid.lower is None and pid.upper is None):
        return rate
    excess = unlimited - limited(unlimited, pid.lower, pid.upper)
    if pid.anti_windup == "clamp":
        return np.where(excess * rate > 0, 0.0, rate)
    return rate - kb * excess


def _terms(pid: PID | ContinuousPID) -> str:
    gains = {"P": pid.kp, "I": pid.ki, "D": pid.kd}
    return "".join(letter for letter, gain in gains.items() if np.any(gain)) or "PID"
