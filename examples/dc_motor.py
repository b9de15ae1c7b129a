"""A DC motor under cascaded loops: current at 10 kHz, inside speed at 500 Hz."""

import blockflow as bf
from blockflow.blocks import PID, Demux, Mux, StateSpace, Step, Sum

R, L, K, J, FRICTION = 1.0, 2e-3, 0.05, 1e-4, 1e-5  # in SI units

motor = bf.Diagram("motor")
motor.add("drive", Mux(2))
motor.add(
    "dynamics",
    StateSpace(
        A=[[-R / L, -K / L], [K / J, -FRICTION / J]],
        B=[[1 / L, 0], [0, -1 / J]],
        C=[[1, 0], [0, 1]],
    ),
)
motor.add("sensors", Demux(2))
motor.connect(motor.input("voltage"), "drive -> dynamics -> sensors")
motor.connect(motor.input("load"), "drive.u2")
motor.output(current="sensors.y1", speed="sensors.y2")

drive = bf.Diagram("drive", dt=1e-4)
drive.add("target", Step(time=0, after=200))
drive.add("load", Step(time=0.3, after=0.1))
drive.add("speed_error", Sum("+-"))
drive.add("speed_pi", PID(kp=0.2, ki=5, lower=-5, upper=5, period=2e-3))
drive.add("current_error", Sum("+-"))
drive.add("current_pi", PID(kp=4, ki=2000, lower=-24, upper=24))
drive.add("motor", motor)
drive.connect("target -> speed_error -> speed_pi -> current_error -> current_pi -> motor.voltage")
drive.connect("load -> motor.load")
drive.connect("motor.current -> current_error.u2")
drive.connect("motor.speed -> speed_error.u2")
drive.output(speed="motor.speed", current="motor.current", demand="speed_pi")

result = drive.run(stop=0.6)
print(f"speed {result['speed'][-1]:.1f} rad/s, peak current {result['current'].max():.2f} A")
result.plot(["speed"], ["demand", "current"], path="dc_motor.png")
