"""Locate 400 sensors in space from their relative positions and three anchors."""

import rbj

network = rbj.sensor_network(sensors=400, anchors=3, dimensions=3, areas=8)
result = rbj.launch(network, cost="wls", loss=0.3)

print(f"{result.status}, {result.distance:.0e} {result.unit} from the central optimum")
print(f"worst error {result.error:.2f} {result.unit}; the first sensor is at {result.points[0]}")
