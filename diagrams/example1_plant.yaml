# The ideal second-order Volterra system of the paper's Example 1.
blockflow: 1
inputs: [u]
blocks:
  volterra:
    type: VolterraPlant
    theta1: [4, 3, 0.82, 0.156, -0.014, -0.006]
    theta2: [0.8147,
             0.9058, 0.127,
             0.9134, 0.6324, 0.0975,
             0.2785, 0.5469, 0.9575, 0.9649,
             0.1576, 0.9706, 0.9572, 0.4854, 0.8003,
             0.1419, 0.4218, 0.9157, 0.7922, 0.9595, 0.6557]
wires:
  - u -> volterra
outputs: {y: volterra}
