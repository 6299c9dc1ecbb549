"""Data: the observations with their noise, and which rows were recorded."""
