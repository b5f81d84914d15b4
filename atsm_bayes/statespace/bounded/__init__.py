"""A lower bound on rates: prices by Wu and Xia's formula, and the extended Kalman filter."""
