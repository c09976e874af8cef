"""Tables, predictions and summaries from a fitter's output."""
