"""The Generalized Kalman Filter. Private: users reach it through `Surface`."""
