"""Argument parsing and printing for the nnUNetJoint commands."""
