"""The figures and diagnoses that users see. Nothing here affects a threshold."""
