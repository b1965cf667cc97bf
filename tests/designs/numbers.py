"""Random numbers for a design, from a function of how many it wants."""

from adaptrand.designs import Uniforms


class Given(Uniforms):
    def __init__(self, function):
        self.function = function

    def __call__(self, k):
        return self.function(k)
