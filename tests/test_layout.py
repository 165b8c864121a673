"""What the layers in pyproject.toml leave unchecked: circles among the files of one folder."""

from graphlib import TopologicalSorter

import grimp

# save, load, export and plot are conveniences, which import upward when they are called.
CONVENIENCES = {
    "surfrec.solid": ("surfrec.io", "surfrec.view"),
    "surfrec.surface": ("surfrec.io", "surfrec.view"),
    "surfrec.tracker": ("surfrec.io",),
}


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("surfrec", exclude_type_checking_imports=True, cache_dir=None)
    imports = {
        module: [
            imported
            for imported in graph.find_modules_directly_imported_by(module)
            if not imported.startswith(CONVENIENCES.get(module, ()))
        ]
        for module in graph.modules
    }
    order = list(TopologicalSorter(imports).static_order())  # which raises an error that names any circle
    assert order.index("surfrec.cameras.matching.pairs") < order.index("surfrec.cameras._stereo")
