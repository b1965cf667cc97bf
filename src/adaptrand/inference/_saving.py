"""How a result is pickled, saved and loaded."""

import os
import pickle
from pathlib import Path
from typing import IO, Any, Self

from adaptrand._version import __version__
from adaptrand.inference._estimate import Estimate
from adaptrand.inference._facts import Facts
from adaptrand.inference._state import VERSION, check_version, pack_record, unpack_record
from adaptrand.inference.data import Contrasts, Log

# Under protocol 5, NumPy 2 writes arrays that NumPy 1.26 cannot read.
_PROTOCOL = 4
# Public attributes that follow from the rest. Any other was set by the user, and is kept.
_DERIVED = {"use_t", "cov_type", "nobs", "ngroups", "model", "df_resid", "scores", "predictions"}


class Saving:
    """The part of ``Results`` that keeps private names and pandas objects out of pickles."""

    def __reduce__(self) -> tuple[Any, ...]:
        from adaptrand.inference._results import Results

        ours = type(self).__module__.startswith("adaptrand.")
        return object.__new__, (Results if ours else type(self),), self.__getstate__()

    def __getstate__(self: Any) -> dict[str, Any]:
        return {
            "version": VERSION,
            "written_by": __version__,
            "estimate": pack_record(self._estimate),
            "contrasts": pack_record(self._contrasts),
            "facts": pack_record(self._facts),
            "use_t": self.use_t,
            "log": None if self._log is None else pack_record(self._log),
            "predictions": self._predictions,
            "attributes": {
                k: v for k, v in vars(self).items() if k not in _DERIVED and not k.startswith("_")
            },
        }

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        from adaptrand.inference._comparison.bonferroni import BonferroniEstimate, BonferroniResults

        if "version" not in state:  # from before the format: the attributes themselves
            vars(self).update(state)
            return
        check_version(state)
        estimate: Estimate
        if "folds" in state["estimate"]:
            folds = tuple(unpack_record(Estimate, fold) for fold in state["estimate"]["folds"])
            estimate = unpack_record(BonferroniEstimate, state["estimate"], folds=folds)
            self.__class__ = BonferroniResults
        else:
            estimate = unpack_record(Estimate, state["estimate"])
        self._fill(
            estimate,
            unpack_record(Contrasts, state["contrasts"]),
            unpack_record(Facts, state["facts"]),
            state["use_t"],
            None if state["log"] is None else unpack_record(Log, state["log"]),
            state["predictions"],
        )
        vars(self).update(state["attributes"])

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Pickle the result, in a form that later releases read.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Leave the units out of the file.
        """
        saved = object.__new__(type(self))
        vars(saved).update(
            vars(self), **({"_log": None, "_predictions": None} if remove_data else {})
        )
        # Pickle first, so that a failure leaves an existing file whole.
        content = pickle.dumps(saved, _PROTOCOL)
        if isinstance(fname, str | os.PathLike):
            Path(fname).write_bytes(content)
        else:
            fname.write(content)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> Self:
        """Read a saved result. Unpickling can run code: load only files that you trust."""
        content = Path(fname).read_bytes() if isinstance(fname, str | os.PathLike) else fname.read()
        loaded = pickle.loads(content)
        if not isinstance(loaded, cls):
            raise TypeError(f"{fname} holds a {type(loaded).__name__}, not saved Results.")
        return loaded
