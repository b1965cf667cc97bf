"""Results in the tables of the stargazer package."""

from typing import Any

from adaptrand.inference.results.results import Results


def register_stargazer() -> None:
    """Let ``stargazer.stargazer.Stargazer`` take :class:`Results`. Call it once, beforehand.

    Examples
    --------
    >>> import adaptrand as ar
    >>> ar.register_stargazer()
    """
    from stargazer.stargazer import register_class

    register_class(Results, _stargazer_data)


def _stargazer_data(results: Results) -> dict[str, Any]:
    limits = results.conf_int()
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.model.exog_names,
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": results.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": results.nobs,
        "ngroups": None if results.ngroups in (1, results.nobs) else results.ngroups,
        "resid_std_err": None,
        "f_statistic": None,
    }
