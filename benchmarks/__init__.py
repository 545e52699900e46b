"""Speed, memory and accuracy, as ratios within one run. Run them with nothing else running."""
