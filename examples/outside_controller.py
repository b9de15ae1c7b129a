"""Step a plant tick by tick, under a controller that is ordinary Python."""

import blockflow as bf
from blockflow.blocks import TransferFunction

room = bf.Diagram("room", dt=10)
warming = room.add("warming", TransferFunction([15], [600, 1]))  # kelvin above the outside
room.connect(room.input("heater"), warming)
room.output(y=warming)

sim = bf.Simulation(room)
target, integral = 8.0, 0.0
while sim.t < 3600:
    error = target - sim.peek("y")  # read the sensor before choosing this tick's input
    wanted = 0.3 * error + integral
    heater = min(max(wanted, 0.0), 1.0)
    if heater == wanted:
        integral += 0.001 * error * room.dt
    sim.step(heater=heater)

print(f"after {sim.t:.0f} s: {sim.peek('y'):.2f} K, with the heater at {heater:.0%}")
