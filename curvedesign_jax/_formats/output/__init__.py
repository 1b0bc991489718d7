"""Printed results, written files and progress bars."""
