"""What runs a model and analyses in turn: cycling, estimation, calibration and tuning."""
