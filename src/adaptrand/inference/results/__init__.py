"""What a fit returns: its tests, summary, diagnostics, sequences and stored form."""

from adaptrand.inference.results.description import (
    Description,
    count_concurrent,
    describe,
    describe_predictions,
)
from adaptrand.inference.results.diagnostics import Diagnostics
from adaptrand.inference.results.interim import InterimReport, Reading
from adaptrand.inference.results.region import ConfidenceRegion
from adaptrand.inference.results.results import Results
from adaptrand.inference.results.stargazer import register_stargazer
