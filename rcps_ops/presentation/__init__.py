"""The words, rounding and charts that the log, the commands and the pages all share."""
