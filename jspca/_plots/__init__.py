"""Plots of one fit."""
