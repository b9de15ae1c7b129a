"""Delays, holds and differences."""

import dataclasses

from blockflow.blocks._checks import check_count, check_vectors
from blockflow.blocks._icons import power
from blockflow.blocks._signals import as_signal
from blockflow.limits import MAX_STATE
from blockflow.model.arguments import Numbers, Signal, as_duration
from blockflow.model.block import Block, Icon
from blockflow.symbolic.delay_line import DelayLine


class _LastInput(Block):
    initial: Numbers = 0.0

    def validate(self) -> None:
        check_vectors(self, "initial")

    def start(self) -> Signal:
        return as_signal(self.initial)

    def update(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return u


class UnitDelay(_LastInput):
    """y(k) = u(k−1);  y(0) = initial.

    A delay of one sample. It breaks an algebraic loop.
    """

    def output(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return x

    def icon(self) -> Icon:
        return Icon("fraction", "1", "z")


class Delay(Block):
    """y(k) = u(k − samples);  y(k) = initial for k < samples.

    A delay of whole samples, at a cost that does not grow with their number. A list as `initial`
    has one entry for each element of a vector signal.
    """

    samples: int
    initial: Numbers = 0.0

    def validate(self) -> None:
        check_count(self, "samples", 0, MAX_STATE)
        check_vectors(self, "initial")

    def start(self) -> Signal:
        return DelayLine(self.samples, as_signal(self.initial)) if self.samples else None

    def output(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return x[self.samples - 1] if self.samples else u

    def update(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return x.push(u) if self.samples else None

    def icon(self) -> Icon:
        return Icon("fraction", "1", power("z", self.samples) or "1")


class ZeroOrderHold(Block):
    """y(t) = u(k·period) until the next sample;  y(0) = u(0).

    Samples a signal and holds it.
    """

    period: float = dataclasses.field()

    def validate(self) -> None:
        as_duration("period", self.period)

    def output(self, t: Signal, x: None, u: Signal) -> Signal:
        return u

    def icon(self) -> Icon:
        return Icon("box", "ZOH")


class Difference(_LastInput):
    """y(k) = u(k) − u(k−1);  y(0) = u(0) − initial.

    The change since the last sample. `initial` is u(−1).
    """

    def initial_output(self) -> Signal:
        return 0.0

    def output(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return u - x

    def icon(self) -> Icon:
        return Icon("fraction", "z − 1", "z")


class DiscreteDerivative(Difference):
    """y(k) = (u(k) − u(k−1))/dt;  y(0) = (u(0) − initial)/dt.

    The change per second since the last sample. `initial` is u(−1).
    """

    def output(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return (u - x) / self.dt

    def icon(self) -> Icon:
        return Icon("fraction", "z − 1", "T·z")


class MovingAverage(Block):
    """y(k) = (u(k) + u(k−1) + … + u(k − samples + 1))/samples;  u(k) = initial for k < 0.

    The mean of the last `samples` inputs. It keeps no running total, so it cannot drift, and its
    cost grows only with the logarithm of `samples`.
    """

    samples: int
    initial: Numbers = 0.0

    def validate(self) -> None:
        check_count(self, "samples", 1, MAX_STATE)
        check_vectors(self, "initial")

    @property
    def _stages(self) -> list[tuple[int, int]]:
        """The window grows from 1 by doubling, or by one sample: each (size, what it gains)."""
        stages, size = [], self.samples
        while size > 1:
            gain = 1 if size % 2 else size // 2
            size -= gain
            stages.append((size, gain))
        return stages[::-1]

    def start(self) -> Signal:
        initial = as_signal(self.initial)
        return tuple(DelayLine(gain, size * initial) for size, gain in self._stages)

    def output(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return self._sums(x, u)[-1] / self.samples

    def update(self, t: Signal, x: Signal, u: Signal) -> Signal:
        return tuple(line.push(total) for line, total in zip(x, self._sums(x, u), strict=False))

    def _sums(self, lines: Signal, u: Signal) -> list[Signal]:
        """The sum over each window: its newest samples, and the last window from before them."""
        sums = [u]
        for line, (_, gain) in zip(lines, self._stages, strict=True):
            sums.append((u if gain == 1 else sums[-1]) + line[gain - 1])
        return sums

    def icon(self) -> Icon:
        return Icon("box", f"mean of {self.samples}")
