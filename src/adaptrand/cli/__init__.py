"""The ``adaptrand`` command."""
