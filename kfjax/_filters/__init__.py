"""The Kalman step and the filters and smoothers made from it."""
