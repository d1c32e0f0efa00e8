"""Diagrammatic equations on compressed vertices."""
