"""Each public function documents its arguments and its result, and every example runs."""

import doctest
import importlib
import inspect
import re

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

MODULES = ("data", "calibration", "workflows", "report")
PUBLIC = {
    name: getattr(module, name)
    for module in map(importlib.import_module, [*(f"jaxprice.{x}" for x in MODULES), "jaxprice"])
    for name in module.__all__
    if callable(getattr(module, name))
}
FUNCTIONS = [name for name, thing in PUBLIC.items() if not inspect.isclass(thing)]
EXAMPLES = {
    test.name: test
    for name, thing in PUBLIC.items()
    for test in doctest.DocTestFinder().find(thing, name, globs={})
    if test.examples
}
# These examples compile for seconds.
COSTLY = {
    "analyze_chain",
    "continuation_value",
    "fit_parameters",
    "plot_exercise_times",
    "Surface",
    "plot_densities",
    "plot_term_structure",
}


def gaps(function):
    """What a function's docstring lacks."""
    parts = re.split(r"^(\w+):$", inspect.getdoc(function) or "", flags=re.MULTILINE)
    sections, signature = (
        dict(zip(parts[1::2], parts[2::2], strict=True)),
        inspect.signature(function),
    )
    described = re.findall(r"^    \**(\w+):", sections.get("Args", ""), re.MULTILINE)
    found = [f"Args: {name}" for name in signature.parameters if name not in described]
    found += [f"no argument {name}" for name in described if name not in signature.parameters]
    if signature.return_annotation is not None and not sections.keys() & {"Returns", "Yields"}:
        found.append("Returns")
    return found if ">>>" in sections.get("Example", "") else [*found, "Example"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_arguments_a_result_and_an_example(name):
    assert gaps(PUBLIC[name]) == []


def test_gaps_are_noticed():
    def area(width, height) -> float:
        """The area.

        Args:
            width: Not the height.
            depth: Gone.
        """

    assert gaps(area) == ["Args: height", "no argument depth", "Returns", "Example"]


@pytest.fixture
def _contained(tmp_path, monkeypatch):
    """An example may write files, and may change JAX's settings."""
    monkeypatch.chdir(tmp_path)
    before = dict(jax.config.values)
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
            compilation_cache.reset_cache()


@pytest.mark.usefixtures("_contained")
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in COSTLY)) for x in EXAMPLES]
)
def test_an_example_prints_what_it_states(name):
    flags, report = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, []
    result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
        EXAMPLES[name], out=report.append
    )
    assert result.attempted
    assert not result.failed, "".join(report)
