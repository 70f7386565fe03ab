"""Threads, ranks, memory and signals: what a job is given, and when it must stop."""
