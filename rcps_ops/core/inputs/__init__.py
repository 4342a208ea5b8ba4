"""Read scores and labels in the forms that models and annotators give them."""
