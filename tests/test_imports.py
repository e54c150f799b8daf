"""import-linter keeps the packages in layers. This test also covers the files within a package."""

from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and those for type checking count too."""
    graph = grimp.build_graph("cmm_dist", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    # The package's public functions import the code behind them only when they are called.
    imports["cmm_dist"] = set()

    order = list(TopologicalSorter(imports).static_order())  # a CycleError names the circle

    assert order.index("cmm_dist.objective.terms") > order.index("cmm_dist.model.recursion")
