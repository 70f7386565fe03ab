"""One run from input to results: the job, its ladders, restarts and the summary."""
