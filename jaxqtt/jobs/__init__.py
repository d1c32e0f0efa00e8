"""Runs described by plain settings: what the command line, job files and sweeps execute."""
