"""Runs the core on eventlet: its loop, the writers of its sockets, and the worker for slow jobs."""
