"""Sheets and pages made from results."""
