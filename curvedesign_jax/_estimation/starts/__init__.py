"""The starting values of a fit."""
