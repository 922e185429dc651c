"""Every public name explains itself, and its example runs."""

import doctest
import inspect
import pkgutil
import shutil

import numpy as np
import pytest
import yaml

import filters
import models
import pipeline
from pipeline import run
from pipeline.cells.components import documented_arguments
from pipeline.runtime.pinning import CONF

CONFIGS = [yaml.safe_load(path.read_text()) for path in sorted((CONF / "method").glob("*.yaml"))]
PUBLIC = {c["_target_"]: pkgutil.resolve_name(c["_target_"]) for c in CONFIGS if "_target_" in c}
PROPERTIES = {}
for package in (models, filters, pipeline):
    for name in set(package.__all__) - {"__version__"}:
        PUBLIC[f"{package.__name__}.{name}"] = value = getattr(package, name)
        for member in vars(value) if inspect.isclass(value) else []:
            found = getattr(value, member)
            if not member.startswith("_") and (inspect.isfunction(found) or inspect.ismethod(found)):
                inherited = any(hasattr(base, member) for base in value.__bases__)
                PUBLIC.update({} if inherited else {f"{name}.{member}": found})
            elif not member.startswith("_") and hasattr(found, "__get__"):
                PROPERTIES[f"{name}.{member}"] = found


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("examples") / "results.zarr"
    line = (
        "model=linear dim=2 model.steps=8 method=kalman,enkf method.samples=40 method.inflation=1,2 seeds=6"
    )
    assert run.main([*line.split(), "cluster=serial", "report=false", f"store={path}"]) == 0
    return path


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_arguments_result_and_example(name, store, tmp_path, monkeypatch):
    target, text = PUBLIC[name], PUBLIC[name].__doc__
    if target not in (models.InputError, filters.Diverged, models.Stream, models.Model):
        signature = inspect.signature(target)
        assert list(documented_arguments(target)) == [each for each in signature.parameters if each != "self"]
        assert ("Returns:" in text) == (
            not inspect.isclass(target) and signature.return_annotation is not None
        )
    monkeypatch.chdir(tmp_path)
    if "results.zarr" in text:
        shutil.copytree(store, "outputs/results.zarr")
    names = {"np": np, "models": models, "filters": filters, "pipeline": pipeline}
    failed, attempted = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    )
    assert attempted > 0 == failed


def test_properties_say_what_they_hold():
    assert len(PROPERTIES) > 10
    assert [name for name, found in PROPERTIES.items() if not found.__doc__] == []
