"""IPW and AIPW for logs that do not fit in memory."""

from adaptrand.inference._streaming.models import StreamingAIPW, StreamingIPW

__all__ = ["StreamingAIPW", "StreamingIPW"]
