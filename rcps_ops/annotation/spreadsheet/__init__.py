"""Carry label requests to a spreadsheet, and the answers back."""
