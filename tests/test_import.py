import pickle
import subprocess
import sys

import adaptrand as ar

SLOW = ["scipy", "statsmodels", "formulaic", "sklearn", "matplotlib", "joblib", "tqdm", "sqlite3"]


def in_new_python(script):
    return subprocess.check_output([sys.executable, "-c", script], text=True).strip()


def loaded_after(statement, names):
    script = f"import sys, adaptrand as ar; {statement}; print(set({names}) & set(sys.modules))"
    return in_new_python(script)


def test_slow_libraries_wait_until_they_are_used():
    assert loaded_after("ar.AIPW, ar.designs, ar.learners", SLOW) == "set()"


def test_assigning_loads_no_estimator():
    assert loaded_after("ar.designs.Efron().assign(n=4)", ["adaptrand.inference"]) == "set()"


def test_a_saved_result_opens_before_anything_is_imported(tmp_path):
    path = tmp_path / "result.pickle"
    path.write_bytes(pickle.dumps(ar.DifferenceInMeans([1, 3, 2, 4], list("abab")).fit(use_t=True)))
    script = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).params.round(9).item())"
    assert in_new_python(script) == "2.0"


def test_every_export_exists():
    assert all(getattr(ar, name) is not None and name in dir(ar) for name in ar.__all__)
    assert not hasattr(ar, "Experiments")
