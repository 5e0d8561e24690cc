"""A convex cost of your own, across six processes: smooth a noisy profile, ignoring its spikes."""

import numpy as np

import rbj


class Stretch:
    """log cosh of each misfit, plus a spring between neighbouring points.

    z is this area's points, followed by those of the next area, if there is one.
    """

    def __init__(self, readings, size):
        own = len(readings)
        self.readings, self.pick = readings, np.eye(own, size)
        self.springs = 5.0 * np.diff(np.eye(size), axis=0)[:own]

    def value(self, z):
        misfit = self.pick @ z - self.readings
        return np.logaddexp(misfit, -misfit).sum() + np.square(self.springs @ z).sum() / 2

    def gradient(self, z):
        pull = np.tanh(self.pick @ z - self.readings)
        return pull @ self.pick + self.springs @ z @ self.springs

    def hessian(self, z):
        curvature = 1 - np.tanh(self.pick @ z - self.readings) ** 2
        return (self.pick.T * curvature) @ self.pick + self.springs.T @ self.springs


if __name__ == "__main__":  # each agent imports this file to find the class
    rng = np.random.default_rng(0)
    truth = 10 * np.sin(np.linspace(0, 3, 120))
    readings = truth + rng.normal(0, 0.3, 120) + 50 * (rng.random(120) < 0.05)
    rbj.check_derivatives(Stretch(readings[:20], 40), rng.normal(size=40))
    areas = {}
    for number, own in enumerate(readings.reshape(6, 20)):
        after = [number + 1] if number < 5 else []
        parameters = {"readings": own, "size": 20 + 20 * len(after)}
        areas[number] = rbj.Area(Stretch, np.zeros(20), after, parameters)
    result = rbj.launch(rbj.custom_problem(areas), loss=0.3, verify=True)
    print(f"{result.status}, {result.distance:.0e} from the central optimum")
    print(f"worst error {abs(result.x - truth).max():.1f}, against 50 in the readings")
