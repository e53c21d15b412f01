"""The slow work on health: fitting windows of samples, combining the methods, and forecasting."""
