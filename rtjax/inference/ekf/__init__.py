"""The extended Kalman filter and its smoother, derived from a model's sample sites."""

from rtjax.inference.ekf.engine import EKF

__all__ = ["EKF"]
