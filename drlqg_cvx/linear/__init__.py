"""Linear-quadratic building blocks: Riccati, Kalman, controllers and their costs."""
